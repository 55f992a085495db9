"""The general model, which follows each completion: for wrong tags, unequal workers and counts of jobs."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.policies import Policy
from cardlb.rules import Arrival, Limits, Pool, Rule
from cardlb_simulator.twin.batches import NO_JOBS, Ints, Jobs, Served, as_limits, empty_served
from cardlb_simulator.twin.floor import NOBODY, Floor, admit, finish_next, new_floor, rank_key, start
from cardlb_simulator.twin.jit import inlined, kernel


class EventModel(ABC):
    """`speeds` are the true ones. The ledger takes them as known until it is told others."""

    def __init__(self, thresholds: Thresholds, speeds: Sequence[float], overrun: float) -> None:
        self._floor = new_floor(speeds)
        self._served = empty_served(0)
        self.adjust(thresholds, overrun, speeds)

    @property
    def waiting(self) -> int:
        totals = self._floor.totals[0]
        return int(totals["arrived"] - totals["finished"])

    def adjust(self, thresholds: Thresholds, overrun: float, believed_speeds: Sequence[float]) -> None:
        self._limits = as_limits(thresholds)
        self._floor.totals["overrun"] = overrun
        self._floor.workers["speed"] = believed_speeds

    def feed(self, jobs: Jobs) -> Served:
        return self._advance(jobs, -math.inf)

    def drain(self) -> Served:
        return self._advance(NO_JOBS, math.inf)

    def _advance(self, jobs: Jobs, until: float) -> Served:
        needed = self.waiting + len(jobs.gaps)
        if needed > len(self._floor.jobs):
            self._grow(needed + needed // 2)
        self._floor.totals["served"] = 0
        self._run(jobs, until)
        count = self._floor.totals[0]["served"]
        return Served._make(column[:count] for column in self._served)

    def _grow(self, capacity: int) -> None:
        self._floor = self._floor._replace(jobs=np.resize(self._floor.jobs, capacity))
        self._served = empty_served(capacity)

    @abstractmethod
    def _run(self, jobs: Jobs, until: float) -> None:
        """Let the jobs arrive, and then let those finish that do by `until`."""


class LineModel(EventModel):
    """Each job joins one worker's FCFS line when it arrives."""

    def __init__(
        self, policy: Policy, thresholds: Thresholds, speeds: Sequence[float], overrun: float
    ) -> None:
        super().__init__(thresholds, speeds, overrun)
        self._kernel = _compile(policy.rule, policy.ranked, policy.counts_jobs)
        self._order = np.arange(len(speeds))
        self._pool = Pool(*np.zeros((3, len(speeds))))

    def _run(self, jobs: Jobs, until: float) -> None:
        pool = self._pool._replace(speed=self._floor.workers["speed"].copy())
        self._kernel(self._floor, jobs, until, self._order, *pool, self._limits, self._served)


@inlined
def _join_line(floor: Floor, index: int, place: int) -> None:
    worker = floor.workers[index]
    floor.counts[index] += 1
    if worker.running == NOBODY:
        start(floor, index, place)
        return
    if worker.first == NOBODY:
        worker.first = place
    else:
        floor.jobs[worker.last].next = place
    worker.last = place
    worker.waiting_size += floor.jobs[place].estimate


@inlined
def _finish_until(floor: Floor, until: float, out: Served) -> None:
    while floor.totals[0].busy and floor.ends_at[0] <= until:
        index = finish_next(floor, out)
        floor.counts[index] -= 1
        worker = floor.workers[index]
        place = worker.first
        if place != NOBODY:
            worker.first = floor.jobs[place].next
            left = worker.waiting_size - floor.jobs[place].estimate
            worker.waiting_size = max(left, 0.0) if worker.first != NOBODY else 0.0
            start(floor, index, place)


@inlined
def _rank(floor: Floor, order: Ints, work: Floats) -> None:
    """An insertion sort, since the order has hardly changed since the last arrival."""
    for rank in range(len(order)):
        index, hole = order[rank], rank
        key = rank_key(floor, index)
        while hole and (work[hole - 1] > key or (work[hole - 1] == key and order[hole - 1] > index)):
            work[hole], order[hole] = work[hole - 1], order[hole - 1]
            hole -= 1
        work[hole], order[hole] = key, index


@functools.cache
def _compile(rule: Rule, ranked: bool, counts_jobs: bool) -> Callable[..., None]:
    def lines(
        floor: Floor, jobs: Jobs, until: float, order: Ints,
        work: Floats, counts: Floats, speeds: Floats, limits: Limits, out: Served,
    ) -> None:  # fmt: skip
        totals = floor.totals[0]
        pool = Pool(work, counts if ranked else floor.counts, speeds)
        for index in range(len(jobs.gaps)):
            now = totals.now + jobs.gaps[index]
            _finish_until(floor, now, out)
            totals.now = now
            if ranked:
                _rank(floor, order, work)
                for rank in range(len(order)):
                    work[rank], counts[rank] = max(work[rank], 0.0), floor.counts[order[rank]]
                    speeds[rank] = floor.workers[order[rank]].speed
            elif not counts_jobs:
                for worker in range(len(order)):
                    work[worker] = max(rank_key(floor, worker), 0.0)
            position = rule(Arrival(jobs.estimates[index], jobs.draws[index], totals.arrived), pool, limits)
            _join_line(floor, order[position], admit(floor, jobs, index))
        _finish_until(floor, until, out)

    return kernel(lines, f"{rule.__name__}_{ranked}_{counts_jobs}")
