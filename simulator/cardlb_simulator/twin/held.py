"""The model of the held policies: jobs wait in one queue, and get a worker only when they start."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.policies import Holding
from cardlb.rules import LastWorker, Limits, always
from cardlb_simulator.twin.batches import Ints, Jobs, Served
from cardlb_simulator.twin.events import EventModel
from cardlb_simulator.twin.floor import NOBODY, Floor, admit, finish_next, rank_key, start
from cardlb_simulator.twin.jit import inlined, kernel


class HeldModel(EventModel):
    def __init__(
        self,
        holding: Holding,
        thresholds: Thresholds,
        speeds: Sequence[float],
        overrun: float,
        max_wait: float,
    ) -> None:
        self._holding, self._kernel, self._max_wait = holding, _compile(holding), max_wait
        self._heap = np.zeros(0, np.int64)
        super().__init__(thresholds, speeds, overrun)

    def adjust(self, thresholds: Thresholds, overrun: float, believed_speeds: Sequence[float]) -> None:
        super().adjust(thresholds, overrun, believed_speeds)
        workers = self._floor.workers
        by_rank = np.lexsort((workers["idle_key"], -workers["speed"], workers["running"] != NOBODY))
        self._idle = np.resize(by_rank, 1 << len(workers).bit_length())
        self._floor.totals["first_idle"] = 0
        self._reorder()

    def resize_held(self, sizes_of: Callable[[Ints, Floats], Floats]) -> None:
        """`sizes_of` is given the held jobs' numbers and estimates."""
        jobs, held = self._floor.jobs, self._heap[: self._floor.totals[0]["held"]]
        jobs["estimate"][held] = sizes_of(jobs["number"][held], jobs["estimate"][held])
        self._reorder()

    def _reorder(self) -> None:
        jobs, held = self._floor.jobs, self._heap[: self._floor.totals[0]["held"]]
        pairs = zip(jobs["estimate"][held].tolist(), jobs["arrived_at"][held].tolist(), strict=True)
        jobs["key"][held] = [self._holding.key(size, arrived_at, self._limits) for size, arrived_at in pairs]
        held[:] = held[np.lexsort((jobs["number"][held], jobs["key"][held]))]
        jobs["in_heap"][held] = np.arange(len(held))

    def _grow(self, capacity: int) -> None:
        super()._grow(capacity)
        self._heap = np.resize(self._heap, capacity)

    def _run(self, jobs: Jobs, until: float) -> None:
        self._kernel(
            self._floor, self._heap, self._idle, jobs, until, self._max_wait, self._limits, self._served
        )


@inlined
def _precedes(floor: Floor, one: int, other: int) -> bool:
    a, b = floor.jobs[one], floor.jobs[other]
    return bool(a.key < b.key or (a.key == b.key and a.number < b.number))


@inlined
def _settle(floor: Floor, heap: Ints, hole: int, place: int) -> None:
    """Put a job into a hole in the heap, and move it up or down to where it belongs."""
    while True:
        other = (hole - 1) >> 1
        if hole == 0 or not _precedes(floor, place, heap[other]):
            other = 2 * hole + 1
            if other + 1 < floor.totals[0].held and _precedes(floor, heap[other + 1], heap[other]):
                other += 1
            if other >= floor.totals[0].held or not _precedes(floor, heap[other], place):
                break
        heap[hole] = heap[other]
        floor.jobs[heap[hole]].in_heap = hole
        hole = other
    heap[hole], floor.jobs[place].in_heap = place, hole


@inlined
def hold(floor: Floor, heap: Ints, place: int) -> None:
    totals = floor.totals[0]
    if totals.held:
        floor.jobs[totals.newest].next, floor.jobs[place].previous = place, totals.newest
    else:
        totals.oldest, floor.jobs[place].previous = place, NOBODY
    totals.newest = place
    totals.held += 1
    _settle(floor, heap, totals.held - 1, place)


@inlined
def unhold(floor: Floor, heap: Ints, place: int) -> None:
    totals, job = floor.totals[0], floor.jobs[place]
    if job.previous == NOBODY:
        totals.oldest = job.next
    else:
        floor.jobs[job.previous].next = job.next
    if job.next == NOBODY:
        totals.newest = job.previous
    else:
        floor.jobs[job.next].previous = job.previous
    totals.held -= 1
    if job.in_heap < totals.held:
        _settle(floor, heap, job.in_heap, heap[totals.held])


@inlined
def _mark_idle(floor: Floor, idle: Ints, index: int) -> None:
    """`idle` is a ring in order of rank, whose length is a power of two."""
    totals, mask = floor.totals[0], len(idle) - 1
    hole = totals.first_idle + len(floor.workers) - totals.busy - 1
    while (
        hole > totals.first_idle and floor.workers[idle[(hole - 1) & mask]].speed < floor.workers[index].speed
    ):
        idle[hole & mask] = idle[(hole - 1) & mask]
        hole -= 1
    idle[hole & mask] = index


@inlined
def _next_free(floor: Floor) -> float:
    least = math.inf
    for index in range(len(floor.workers)):
        if floor.workers[index].running != NOBODY:
            least = min(least, rank_key(floor, index))
    return least


@functools.cache
def _compile(holding: Holding) -> Callable[..., None]:
    key, may_start = holding
    selective = may_start is not always

    def held(
        floor: Floor,
        heap: Ints,
        idle: Ints,
        jobs: Jobs,
        until: float,
        max_wait: float,
        limits: Limits,
        out: Served,
    ) -> None:
        totals, count, index = floor.totals[0], len(floor.workers), 0
        arrival = totals.now + jobs.gaps[0] if len(jobs.gaps) else until
        while True:
            end = floor.ends_at[0] if totals.busy else math.inf
            overdue = floor.jobs[totals.oldest].arrived_at + max_wait if totals.held else math.inf
            if totals.busy < count and overdue < min(end, arrival):
                totals.now = overdue
            elif totals.busy and end <= arrival:
                _mark_idle(floor, idle, finish_next(floor, out))
            elif index < len(jobs.gaps):
                totals.now = arrival
                place = admit(floor, jobs, index)
                floor.jobs[place].key = key(jobs.estimates[index], arrival, limits)
                hold(floor, heap, place)
                index += 1
                arrival = arrival + jobs.gaps[index] if index < len(jobs.gaps) else until
            else:
                return

            while totals.held and totals.busy < count:
                worker = idle[totals.first_idle & (len(idle) - 1)]
                place = totals.oldest
                if floor.jobs[place].arrived_at + max_wait > totals.now:
                    place = heap[0]
                    seconds = floor.jobs[place].estimate / floor.workers[worker].speed
                    is_last = selective and 0 < totals.busy == count - 1
                    if is_last and not may_start(LastWorker(seconds, _next_free(floor), totals.held), limits):
                        break
                unhold(floor, heap, place)
                start(floor, worker, place)
                totals.first_idle += 1

    return kernel(held, f"{key.__name__}_{may_start.__name__}")
