"""Finds the waiting jobs that may leave their line, because what was believed when they joined it is wrong.

A job is stranded if the job that it waits behind is late, or if the pool has grown since it was placed.
Free workers fetch such jobs one at a time, so the cost of a surprise does not grow with the backlog. Nor
does it grow with the pool: where there are many lines, each search looks at the next few.
"""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator

from cardlb.ledger import Job, Worker, late_at, urgency

_ALL_UP_TO, _FEW = 16, 4  # lines


class Stranded:
    """The workers that have jobs waiting. One whose line has emptied stays until a search meets it."""

    def __init__(self) -> None:
        self._heeds_lateness = False
        self._workers: OrderedDict[Worker, None] = OrderedDict()
        self._stranded: OrderedDict[Worker, None] = OrderedDict()
        self._alarms: list[tuple[float, int, Worker]] = []  # a heap of when to look at each of the others
        self._alarm_at: dict[Worker, float] = {}  # the alarm that counts
        self._serials = itertools.count()
        self.epoch = 0
        self.may_move: Callable[[Job, Worker, float], bool] = lambda job, worker, now: True

    def watch(self, worker: Worker) -> None:
        """Call this when its line grows, or moves up."""
        self._workers[worker] = None
        self._set_alarm(worker)

    def reconsider(self, heeds_lateness: bool) -> None:
        self._heeds_lateness = heeds_lateness
        self._workers = OrderedDict((worker, None) for worker in self._workers if worker.line)
        self._alarms, self._alarm_at = [], {}
        self._stranded.clear()
        for worker in self._workers:
            self._set_alarm(worker)

    def pool_grew(self) -> None:
        self.epoch += 1
        self.reconsider(self._heeds_lateness)

    def most_urgent(self, takers: Iterable[Worker], now: float) -> tuple[Job, Worker] | None:
        """A stranded job, and the first of these workers that may run it."""
        while self._alarms and self._alarms[0][0] <= now:
            time, _, worker = heapq.heappop(self._alarms)
            if self._alarm_at.get(worker) == time:
                del self._alarm_at[worker]
                self._stranded[worker] = None
        if not self._stranded:
            return None

        def still_stranded(worker: Worker) -> bool:
            if self._stranded_at(worker) > now:
                self._set_alarm(worker)
                return False
            return True

        jobs = _first_jobs(self._stranded, still_stranded, now)
        pairs = ((job, worker) for job in jobs for worker in takers)
        allowed = ((job, worker) for job, worker in pairs if job.pin in (None, worker.owner))
        return next((pair for pair in allowed if self.may_move(*pair, now)), None)

    def leaders(self, now: float) -> list[Job]:
        """The first jobs of the lines, from the most urgent."""
        return _first_jobs(self._workers, lambda worker: bool(worker.line), now)

    def _set_alarm(self, worker: Worker) -> None:
        if (time := self._stranded_at(worker)) < self._alarm_at.get(worker, math.inf):
            self._alarm_at[worker] = time
            heapq.heappush(self._alarms, (time, next(self._serials), worker))
            if len(self._alarms) > 2 * len(self._alarm_at) + _ALL_UP_TO:
                self._alarms = sorted(each for each in self._alarms if self._alarm_at.get(each[2]) == each[0])

    def _stranded_at(self, worker: Worker) -> float:
        if worker.running is None or not worker.line:
            return math.inf
        if next(iter(worker.line)).pool_epoch < self.epoch:
            return -math.inf
        if not self._heeds_lateness:
            return math.inf
        return late_at(worker.started_at, (worker.running.size + worker.running.cold) / worker.speed)


def by_urgency(jobs: list[Job], now: float) -> list[Job]:
    return sorted(jobs, key=lambda job: -urgency(now - job.arrived_at, job.size))


def _first_jobs(
    workers: OrderedDict[Worker, None], belongs: Callable[[Worker], bool], now: float
) -> list[Job]:
    """Of the lines whose turn it is. Those go to the back, and any that no longer belong are dropped."""
    jobs: list[Job] = []
    wanted = _ALL_UP_TO if len(workers) <= _ALL_UP_TO else _FEW
    for _ in range(len(workers)):
        worker, _ = workers.popitem(last=False)
        if belongs(worker):
            workers[worker] = None
            jobs += _leaders(worker)
            if not (wanted := wanted - 1):
                break
    return by_urgency(jobs, now)


def _leaders(worker: Worker) -> Iterator[Job]:
    """The first job of a line and, if that is pinned, the first that is not."""
    for place, job in enumerate(worker.line):
        if job.pin is None or place == 0:
            yield job
        if job.pin is None:
            return
