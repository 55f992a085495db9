"""Jobs that are sent as soon as they are placed, to wait in the worker's own queue. They never move.

They can share a pool with other jobs, under any policy. A worker runs them before any that is still here.
"""

from collections.abc import Callable

from cardlb.capacity.capacity import Capacity
from cardlb.in_force import InForce
from cardlb.ledger import Job, Worker
from cardlb.lines.lines import Lines
from cardlb.policies import POLICIES
from cardlb.thresholds import Thresholds

STAND_IN = "card"  # places them where the pool's policy holds jobs


class Sent:
    def __init__(self, capacity: Capacity, in_force: InForce, draw: Callable[[], float]) -> None:
        self._capacity, self.lines = capacity, Lines(capacity, in_force, draw)
        self.count = 0  # in the ledger
        self.thresholds: Thresholds | None = None  # of the stand-in; `follow` puts them in force
        self.follow(in_force)

    def follow(self, in_force: InForce) -> None:
        if in_force.acting.holding:
            workers = len(self._capacity.roster.workers)
            in_force = InForce(POLICIES[STAND_IN], self.thresholds, workers, blind=False)
        self.lines.follow(in_force)

    def place(self, job: Job, now: float) -> Worker:
        """A backend with a free slot starts the job, whichever of its slots the policy chose."""
        chosen = self.lines.place(job, now)
        return next((each for each in self._slots_with(chosen) if each.running is None), chosen)

    def successor(self, worker: Worker, all_are_sent: bool) -> Job | None:
        """The oldest that waits at this worker's backend, which has one queue for all its slots."""
        if all_are_sent and worker.line and not next(iter(worker.line)).at_once:
            return None
        firsts = (next((job for job in each.line if job.at_once), None) for each in self._slots_with(worker))
        return min(filter(None, firsts), key=lambda job: job.arrived_at, default=None)

    def _slots_with(self, worker: Worker) -> tuple[Worker, ...]:
        return worker, *(self._capacity.roster.owned_by(worker.owner) if worker.owner is not None else ())
