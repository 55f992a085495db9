"""Finds the waiting jobs that may leave their line, because what was believed when they joined it is wrong.

A job is stranded if the job that it waits behind is late, or if the pool has grown since it was placed.
Free workers fetch such jobs one at a time, so the cost of a surprise does not grow with the backlog.
"""

import math
from collections.abc import Iterator

from cardlb.ledger import Job, Worker, late_at, urgency


class Lines:
    """The workers that have jobs waiting."""

    def __init__(self) -> None:
        self._heeds_lateness = False
        self._due_at = math.inf  # no job is stranded before this
        self._workers: dict[Worker, None] = {}  # one whose line has emptied stays until the next search
        self.epoch = 0

    def watch(self, worker: Worker) -> None:
        """Call this when its line grows, or moves up."""
        self._workers[worker] = None
        self._due_at = min(self._due_at, self._stranded_at(worker))

    def reconsider(self, heeds_lateness: bool) -> None:
        self._heeds_lateness, self._due_at = heeds_lateness, -math.inf

    def pool_grew(self) -> None:
        self.epoch, self._due_at = self.epoch + 1, -math.inf

    def most_urgent(self, takers: list[Worker], now: float) -> tuple[Job, Worker] | None:
        """A stranded job, and the first of these workers that may run it."""
        if now < self._due_at:
            return None
        times = {worker: self._stranded_at(worker) for worker in self._prune()}
        self._due_at = min(times.values(), default=math.inf)
        jobs = [job for worker, time in times.items() if time <= now for job in _leaders(worker)]
        pairs = ((job, worker) for job in by_urgency(jobs, now) for worker in takers)
        return next(((job, worker) for job, worker in pairs if job.pin in (None, worker.owner)), None)

    def leaders(self, now: float) -> list[Job]:
        """The first jobs of all lines, from the most urgent."""
        return by_urgency([job for worker in self._prune() for job in _leaders(worker)], now)

    def _prune(self) -> dict[Worker, None]:
        self._workers = {worker: None for worker in self._workers if worker.line}
        return self._workers

    def _stranded_at(self, worker: Worker) -> float:
        if worker.running is None:
            return math.inf
        if next(iter(worker.line)).pool_epoch < self.epoch:
            return -math.inf
        if not self._heeds_lateness:
            return math.inf
        return late_at(worker.started_at, worker.running.size / worker.speed)


def by_urgency(jobs: list[Job], now: float) -> list[Job]:
    return sorted(jobs, key=lambda job: -urgency(now - job.arrived_at, job.size))


def _leaders(worker: Worker) -> Iterator[Job]:
    """The first job of a line and, if that is pinned, the first that is not."""
    for place, job in enumerate(worker.line):
        if job.pin is None or place == 0:
            yield job
        if job.pin is None:
            return
