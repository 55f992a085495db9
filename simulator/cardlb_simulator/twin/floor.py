"""The state of the event model, and the steps that every policy shares: arrive, start, finish.

It mirrors `cardlb.dispatcher` in arrays. A test holds the two to identical decisions.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cardlb.distributions import Floats
from cardlb.ledger import work_left
from cardlb_simulator.twin.batches import Ints, Jobs, Served
from cardlb_simulator.twin.jit import inlined

Records = NDArray[Any]

NOBODY = -1
_JOB = np.dtype(
    [(name, "f8") for name in ("arrived_at", "size", "estimate", "draw", "key")]
    + [(name, "i8") for name in ("number", "next", "previous", "in_heap")]
)
_WORKER = np.dtype(
    [(name, "f8") for name in ("true_speed", "speed", "started_at", "waiting_size", "idle_key")]
    + [(name, "i8") for name in ("running", "first", "last")]
)
_TOTALS = np.dtype(
    [(name, "f8") for name in ("now", "overrun")]
    + [(name, "i8") for name in ("arrived", "finished", "busy", "free", "unused", "served")]
    + [(name, "i8") for name in ("held", "oldest", "newest", "first_idle", "may_move", "one_queue")]
)


class Floor(NamedTuple):
    totals: Records  # one record
    jobs: Records  # outstanding jobs; the free records are chained by `next`
    workers: Records
    counts: Floats  # of each worker's jobs
    ends_at: Floats  # a heap of the running jobs' ends ...
    ends_on: Ints  # ... and their workers


def new_floor(speeds: Sequence[float]) -> Floor:
    count = len(speeds)
    totals, workers = np.zeros(1, _TOTALS), np.zeros(count, _WORKER)
    totals["free"] = workers["running"] = workers["first"] = NOBODY
    workers["true_speed"] = workers["speed"] = speeds
    workers["idle_key"] = np.arange(-count, 0)
    return Floor(
        totals, np.zeros(0, _JOB), workers, np.zeros(count), np.zeros(count), np.zeros(count, np.int64)
    )


@inlined
def admit(floor: Floor, jobs: Jobs, index: int) -> int:
    """Record a job that arrives now, and return its place."""
    totals = floor.totals[0]
    place: int = totals.free
    if place == NOBODY:
        place = totals.unused
        totals.unused += 1
    else:
        totals.free = floor.jobs[place].next
    job = floor.jobs[place]
    job.arrived_at, job.size, job.estimate = totals.now, jobs.sizes[index], jobs.estimates[index]
    job.draw, job.number, job.next = jobs.draws[index], totals.arrived, NOBODY
    totals.arrived += 1
    return place


@inlined
def start(floor: Floor, index: int, place: int) -> None:
    totals, worker = floor.totals[0], floor.workers[index]
    worker.running, worker.started_at = place, totals.now
    end = totals.now + floor.jobs[place].size / worker.true_speed
    hole = totals.busy
    totals.busy += 1
    while hole and floor.ends_at[(hole - 1) >> 1] > end:
        parent = (hole - 1) >> 1
        floor.ends_at[hole], floor.ends_on[hole] = floor.ends_at[parent], floor.ends_on[parent]
        hole = parent
    floor.ends_at[hole], floor.ends_on[hole] = end, index


@inlined
def finish_next(floor: Floor, out: Served) -> int:
    """Move the clock to the next end, report that job, and return its worker."""
    totals = floor.totals[0]
    index: int = floor.ends_on[0]
    totals.now = floor.ends_at[0]
    totals.busy -= 1
    end, hole = floor.ends_at[totals.busy], 0
    while 2 * hole + 1 < totals.busy:
        child = 2 * hole + 1
        if child + 1 < totals.busy and floor.ends_at[child + 1] < floor.ends_at[child]:
            child += 1
        if floor.ends_at[child] >= end:
            break
        floor.ends_at[hole], floor.ends_on[hole] = floor.ends_at[child], floor.ends_on[child]
        hole = child
    floor.ends_at[hole], floor.ends_on[hole] = end, floor.ends_on[totals.busy]

    worker, row = floor.workers[index], totals.served
    job = floor.jobs[worker.running]
    out.numbers[row], out.sizes[row], out.workers[row] = job.number, job.size, index
    out.responses[row] = worker.started_at - job.arrived_at + job.size / worker.true_speed
    job.next, totals.free = totals.free, worker.running
    worker.running, worker.idle_key = NOBODY, totals.finished
    totals.served += 1
    totals.finished += 1
    return index


@inlined
def rank_key(floor: Floor, index: int) -> float:
    """A busy worker's work. Idle ones are below zero: the fastest first, then the longest idle."""
    totals, worker = floor.totals[0], floor.workers[index]
    if worker.running == NOBODY:
        return float(worker.idle_key - worker.speed * 2.0**46)
    expected = floor.jobs[worker.running].estimate / worker.speed
    left = work_left(expected, totals.now - worker.started_at, totals.overrun)
    return float(left + worker.waiting_size / worker.speed)
