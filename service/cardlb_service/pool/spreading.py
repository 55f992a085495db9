"""Spreads the jobs whose reply is not the end of their work: tasks, sessions and WebSockets.

A policy gives a job the fastest idle worker. The ledger cannot see what such a job leaves behind, so under a
light load that worker would always look idle, and collect them all.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeVar

from cardlb import Dispatcher, Job, Worker
from cardlb.learning.calibration import MOST_ROUTES
from cardlb_service.pool.ticket import Ticket

J = TypeVar("J", bound=Job)
W = TypeVar("W", bound=Worker)


class AcceptingRoutes(set[int]):
    """The kinds of job, by method and route pattern, whose last good reply was 202 Accepted."""

    def note(self, ticket: Ticket, status: int) -> None:
        if status == 202:
            ticket.leaves_work = True
            if ticket.kind < 0:  # any other kind is a source of tags, which many routes may share
                if len(self) >= MOST_ROUTES:
                    self.pop()
                self.add(ticket.kind)
        elif status < 400:
            self.discard(ticket.kind)


class Turns:
    """Backends take these jobs in turn, each in proportion to its slots and its speed."""

    def __init__(self) -> None:
        self._due: dict[Any, float] = {}  # each backend's next turn, on a scale where the present one is 0

    def choose(self, offered: W, workers: Sequence[W], backends: Sequence[Any]) -> W:
        """An idle worker in place of the idle one that the policy `offered`, on a backend that is no busier.

        `backends` has the backend of each worker.
        """
        jobs: Counter[Any] = Counter()
        capacity: dict[Any, float] = {}
        idle: dict[Any, W] = {}
        for worker, backend in zip(workers, backends, strict=True):
            jobs[backend] += worker.jobs
            capacity[backend] = capacity.get(backend, 0.0) + worker.speed
            if worker.running is None:
                idle.setdefault(backend, worker)
        loads = {each: jobs[each] / capacity[each] for each in idle}
        most = loads[backends[workers.index(offered)]]
        chosen = min(
            (each for each in idle if loads[each] <= most), key=lambda each: self._due.get(each, 0.0)
        )
        present = self._due.get(chosen, 0.0)
        self._due = {each: max(self._due.get(each, 0.0) - present, 0.0) for each in capacity}
        self._due[chosen] = 1 / capacity[chosen]
        return idle[chosen]

    def submit(self, dispatcher: Dispatcher[J], job: J, now: float) -> Sequence[J]:
        """As the dispatcher's `submit`. If the job can start at once, it does so where it is the turn."""
        started, offered = dispatcher.submit(job, now), job.worker
        if offered is None or offered.running is not job or not dispatcher.idle:
            return started
        if job.pin is not None or not dispatcher.acting.follows_load:
            return started
        others = [*(each for each in started if each is not job), *dispatcher.release(job, now)]
        workers = dispatcher.usable_workers
        if (
            offered.running is not None or offered not in workers
        ):  # a job that was waiting has taken its place
            return [*others, *dispatcher.submit(job, now)]
        worker = self.choose(offered, workers, [each.owner for each in workers])
        return [*others, *dispatcher.charge(job, worker, now)]
