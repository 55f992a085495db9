"""The model of the policies that assign on arrival: each job joins one worker's FCFS line.

Jobs leave a line for another worker as they do in `cardlb.lines.stranded`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.ledger import is_rough, late_at, urgency
from cardlb.policies import Policy
from cardlb.rules import Arrival, Limits, Pool, Rule
from cardlb_simulator.twin.batches import Ints, Jobs, Served
from cardlb_simulator.twin.events import EventModel
from cardlb_simulator.twin.floor import NOBODY, Floor, admit, finish_next, rank_key, start
from cardlb_simulator.twin.jit import inlined, kernel


class LineModel(EventModel):
    def __init__(
        self,
        policy: Policy,
        thresholds: Thresholds,
        speeds: Sequence[float],
        overrun: float,
        send_at_once: bool = False,
    ) -> None:
        super().__init__(thresholds, speeds, overrun)
        self._kernel = _compile(policy.rule, policy.ranked, policy.counts_jobs)
        self._order = np.arange(len(speeds))
        self._pool = Pool(*np.zeros((3, len(speeds))))
        self._floor.totals["may_move"] = not send_at_once

    def act_as_one_queue(self, wanted: bool) -> None:
        """A free worker then takes the oldest job of all lines. The rule must choose the least work."""
        self._floor.totals["one_queue"] = wanted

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
    floor.totals[0].held += 1


@inlined
def _start_first(floor: Floor, line: int, index: int) -> None:
    """Start the first job of one worker's line on that worker, or on another."""
    source = floor.workers[line]
    place = source.first
    source.first = floor.jobs[place].next
    left = source.waiting_size - floor.jobs[place].estimate
    source.waiting_size = max(left, 0.0) if source.first != NOBODY else 0.0
    floor.counts[line] -= 1
    floor.counts[index] += 1
    floor.totals[0].held -= 1
    start(floor, index, place)


@inlined
def _stranded_at(floor: Floor, line: int) -> float:
    worker = floor.workers[line]
    if worker.first == NOBODY:
        return math.inf
    if worker.running == NOBODY or floor.totals[0].one_queue:
        return -math.inf
    return late_at(worker.started_at, floor.jobs[worker.running].estimate / worker.speed)


@inlined
def line_urgency(floor: Floor, line: int) -> float:
    totals, job = floor.totals[0], floor.jobs[floor.workers[line].first]
    return urgency(totals.now - job.arrived_at, 1.0 if totals.one_queue else job.estimate)


@inlined
def most_urgent(floor: Floor) -> int:
    """Of the stranded lines, and that of a worker which has just finished a job."""
    best, most = NOBODY, -1.0
    for line in range(len(floor.workers)):
        if _stranded_at(floor, line) <= floor.totals[0].now and line_urgency(floor, line) > most:
            best, most = line, line_urgency(floor, line)
    return best


@inlined
def next_stranding(floor: Floor) -> float:
    soonest = math.inf
    for line in range(len(floor.workers)):
        if floor.totals[0].now < _stranded_at(floor, line) < soonest:
            soonest = _stranded_at(floor, line)
    return soonest


@inlined
def rank_workers(floor: Floor, order: Ints, work: Floats, counts: Floats, speeds: Floats) -> None:
    """An insertion sort, since the order has hardly changed since the last time."""
    for rank in range(len(order)):
        index, hole = order[rank], rank
        key = rank_key(floor, index)
        while hole and (work[hole - 1] > key or (work[hole - 1] == key and order[hole - 1] > index)):
            work[hole], order[hole] = work[hole - 1], order[hole - 1]
            hole -= 1
        work[hole], order[hole] = key, index
    for rank in range(len(order)):
        work[rank], counts[rank] = max(work[rank], 0.0), floor.counts[order[rank]]
        speeds[rank] = floor.workers[order[rank]].speed


@functools.cache
def _compile(rule: Rule, ranked: bool, counts_jobs: bool) -> Callable[..., None]:
    def lines(
        floor: Floor, jobs: Jobs, until: float, order: Ints,
        work: Floats, counts: Floats, speeds: Floats, limits: Limits, out: Served,
    ) -> None:  # fmt: skip
        totals, count, index = floor.totals[0], len(order), 0
        pool = Pool(work, counts if ranked else floor.counts, speeds)
        moves = ranked and totals.may_move
        arrival = totals.now + jobs.gaps[0] if len(jobs.gaps) else until
        while True:
            end = floor.ends_at[0] if totals.busy else math.inf
            stranding = next_stranding(floor) if moves and totals.held and totals.busy < count else math.inf
            if stranding < min(end, arrival):
                totals.now = stranding
            elif totals.busy and end <= arrival:
                free = finish_next(floor, out)
                floor.counts[free] -= 1
                if floor.workers[free].first != NOBODY:
                    _start_first(floor, most_urgent(floor) if moves else free, free)
            elif index < len(jobs.gaps):
                totals.now = arrival
                if ranked:
                    rank_workers(floor, order, work, counts, speeds)
                elif not counts_jobs:
                    for worker in range(count):
                        work[worker] = max(rank_key(floor, worker), 0.0)
                rank = rule(Arrival(jobs.estimates[index], jobs.draws[index], totals.arrived), pool, limits)
                _join_line(floor, order[rank], admit(floor, jobs, index))
                index += 1
                arrival = arrival + jobs.gaps[index] if index < len(jobs.gaps) else until
            else:
                return

            while moves and totals.held and totals.busy < count:
                line, rank, most = most_urgent(floor), 0, -1.0
                if line == NOBODY and not is_rough(totals.overrun):
                    break
                rank_workers(floor, order, work, counts, speeds)
                for other in range(count if line == NOBODY else 0):
                    if floor.workers[other].first != NOBODY and line_urgency(floor, other) > most:
                        job = floor.jobs[floor.workers[other].first]
                        choice = rule(Arrival(job.estimate, job.draw, job.number), pool, limits)
                        if choice < count - totals.busy:
                            line, rank, most = other, choice, line_urgency(floor, other)
                if line == NOBODY:
                    break
                _start_first(floor, line, order[rank])

    return kernel(lines, f"{rule.__name__}_{ranked}_{counts_jobs}")
