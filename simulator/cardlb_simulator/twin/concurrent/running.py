"""How backends run what they are sent. It knows nothing of slots or policies.

A job travels for one hop, waits in its backend's own queue, and runs beside the others there. All the jobs of
a backend advance at one rate, so it keeps one `progress`, and a heap of the progress at which each is done.
"""

import math
from collections.abc import Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.capacity.allowances import Member
from cardlb.concurrency import slowed_by
from cardlb_simulator.twin.batches import Served
from cardlb_simulator.twin.events import EventModel
from cardlb_simulator.twin.floor import NOBODY, Floor, Records
from cardlb_simulator.twin.jit import inlined


def widened(records: Records, floats: Sequence[str] = (), integers: Sequence[str] = ()) -> Records:
    """The same records with more fields, which are 0."""
    more = [(name, "f8") for name in floats] + [(name, "i8") for name in integers]
    wide = np.zeros(len(records), records.dtype.descr + more)
    for name in records.dtype.names or ():
        wide[name] = records[name]
    return wide


class BackendsModel(EventModel):
    """The floor's `ends_at` and `ends_on` are a tournament among the backends, whose winner is at 1."""

    def __init__(
        self, thresholds: Thresholds, members: Sequence[Member], hop: float,
        worker_speeds: Sequence[float] = (), overrun: float = 0.0,
    ) -> None:  # fmt: skip
        super().__init__(thresholds, worker_speeds, overrun)
        floor, count = self._floor, len(members)
        totals = widened(floor.totals, ["hop"], ["queue_head", "queue_tail"])  # the jobs on their way
        totals["hop"], totals["queue_head"] = hop, NOBODY
        self._floor = floor._replace(
            totals=totals,
            jobs=widened(floor.jobs, ["lands_at", "done_at"], ["backend", "behind", "left", "right"]),
            ends_at=np.full(2 * count, math.inf),
            ends_on=np.tile(np.arange(count), 2),
        )
        self._backends = backends = widened(
            np.zeros(count, [("speed", "f8")]),
            ["slowdown", "progress", "progress_at"],
            ["at_once", "cores", "sent", "running", "heap", "queue_head", "queue_tail"],
        )
        backends["speed"] = [member.speed for member in members]
        backends[["at_once", "cores", "slowdown"]] = [tuple(member.concurrency) for member in members]
        backends["heap"] = backends["queue_head"] = NOBODY


@inlined
def send(floor: Floor, backends: Records, index: int, place: int) -> None:
    totals, job = floor.totals[0], floor.jobs[place]
    job.backend, job.lands_at = index, totals.now + totals.hop
    backends[index].sent += 1
    _enqueue(floor.jobs, floor.totals, 0, place)


@inlined
def next_end(floor: Floor, backends: Records, until: float) -> int:
    """Move the clock to the next end of a job, and return its place. NOBODY if none ends by `until`."""
    totals, jobs = floor.totals[0], floor.jobs
    while True:
        now, index, ended = floor.ends_at[1], floor.ends_on[1], NOBODY
        lands = totals.queue_head != NOBODY and jobs[totals.queue_head].lands_at < now
        if lands:
            now, index = jobs[totals.queue_head].lands_at, jobs[totals.queue_head].backend
        if now > until or now == math.inf:
            return NOBODY
        backend = backends[index]
        slowness = slowed_by(backend.running, backend.cores, backend.slowdown)
        # Progress starts again with each busy spell, so that rounding errors do not add up.
        backend.progress = backend.progress + (now - backend.progress_at) / slowness if backend.running else 0
        backend.progress_at = now
        if lands:
            _enqueue(jobs, backends, index, _dequeue(jobs, floor.totals, 0))
        else:
            ended = backend.heap
            backend.heap = _merge(jobs, jobs[ended].left, jobs[ended].right)
            backend.running -= 1
        if backend.queue_head != NOBODY and backend.running < backend.at_once:
            place = _dequeue(jobs, backends, index)
            job = jobs[place]
            job.done_at = backend.progress + max(job.size / backend.speed - totals.hop, 0.0)
            job.left = job.right = NOBODY
            backend.heap = _merge(jobs, backend.heap, place)
            backend.running += 1
        end = math.inf
        if backend.running:
            left = max(jobs[backend.heap].done_at - backend.progress, 0.0)
            end = now + left * slowed_by(backend.running, backend.cores, backend.slowdown)
        _set_end(floor, index, end)
        if not lands:
            totals.now = now
            return ended


@inlined
def retire(floor: Floor, backends: Records, place: int, out: Served) -> None:
    """Report a job that has just ended, and free its record."""
    totals, job = floor.totals[0], floor.jobs[place]
    row = totals.served
    out.numbers[row], out.sizes[row], out.workers[row] = job.number, job.size, job.backend
    out.responses[row] = totals.now - job.arrived_at
    backends[job.backend].sent -= 1
    job.next, totals.free = totals.free, place
    totals.served += 1
    totals.finished += 1


@inlined
def _enqueue(jobs: Records, queues: Records, index: int, place: int) -> None:
    queue = queues[index]
    if queue.queue_head == NOBODY:
        queue.queue_head = place
    else:
        jobs[queue.queue_tail].behind = place
    queue.queue_tail, jobs[place].behind = place, NOBODY


@inlined
def _dequeue(jobs: Records, queues: Records, index: int) -> int:
    place: int = queues[index].queue_head
    queues[index].queue_head = jobs[place].behind
    return place


@inlined
def _merge(jobs: Records, one: int, other: int) -> int:
    """Join two skew heaps, which need no memory beyond the jobs' own records. Returns the root."""
    root = parent = NOBODY
    while one != NOBODY or other != NOBODY:
        if one == NOBODY or (other != NOBODY and jobs[other].done_at < jobs[one].done_at):
            one, other = other, one
        if parent == NOBODY:
            root = one
        else:
            jobs[parent].left = one
        if other == NOBODY:
            break
        parent, one = one, jobs[one].right
        jobs[parent].right = jobs[parent].left
    return root


@inlined
def _set_end(floor: Floor, index: int, end: float) -> None:
    node = len(floor.ends_at) // 2 + index
    floor.ends_at[node] = end
    while node > 1:
        winner = node if floor.ends_at[node] <= floor.ends_at[node ^ 1] else node ^ 1
        node >>= 1
        floor.ends_at[node], floor.ends_on[node] = floor.ends_at[winner], floor.ends_on[winner]
