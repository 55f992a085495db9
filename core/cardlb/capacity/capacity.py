"""The workers that may take jobs, less those that their backends' limits keep out of use."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from cardlb.capacity.overlaps import Overlaps, Spares
from cardlb.capacity.roster import Roster
from cardlb.capacity.slots import backend_of, within_limits
from cardlb.ledger import Job, Worker

_MOST_PROBES_TO_TRY = 8  # for one job


class Capacity:
    __slots__ = ("offered", "over_limit", "overlaps", "overrun", "probes", "roster", "spares")

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.offered = list(workers)
        self.roster = Roster(workers)  # those of them that are in use
        self.over_limit: set[Hashable] = set()  # backends with jobs on slots that they no longer have
        self.spares: Mapping[Hashable, Spares] = {}  # by backend
        self.overlaps: Overlaps | None = None  # only while jobs are held, and some backend has spares
        self.probes: dict[Hashable, float] = {}  # backends that are due one, and how long it may wait there
        self.overrun = 0.0  # see ledger.work_left

    def offer(self, workers: Sequence[Worker], spares: Mapping[Any, Spares]) -> None:
        """It takes effect with `apply_limits`."""
        self.offered, self.spares = list(workers), spares
        self.probes = {owner: patience for owner, patience in self.probes.items() if owner in spares}

    def apply_limits(self, running: Iterable[Worker], holds_jobs: bool) -> Roster:
        """Make the roster anew, and return the one before. `running` has every worker that runs a job."""
        spares = self.spares if holds_jobs else {}
        if spares:  # `Overlaps` counts the jobs on them, unless their backend has some on other workers too
            known = {*self.offered, *(worker for each in spares.values() for worker in each.workers)}
            running = list(running)
            others = {backend_of(worker) for worker in running if worker not in known}
            spares = {owner: each for owner, each in spares.items() if owner not in others}
            running = [worker for worker in running if backend_of(worker) not in spares]
        workers, self.over_limit = within_limits(self.offered, running)
        before, self.roster = self.roster, Roster(workers, self.roster.idle)
        self.overlaps = Overlaps(self.roster, spares) if spares else None
        return before

    def take_probe(self, job: Job, now: float) -> Worker | None:
        """A spare worker for a job that would have to wait, to see if its backend can run one more."""
        for owner, patience in islice(self.probes.items(), _MOST_PROBES_TO_TRY):
            slots, spares = self.roster.owned_by(owner), self.spares.get(owner)
            if not (slots and spares) or job.pin not in (None, owner) or owner in self.over_limit:
                continue
            # What is left of each running job, without the line behind it.
            left = [
                each.work(now, self.overrun) - each.waiting_size / each.speed
                for each in (*slots, *spares.workers)
                if each.running
            ]
            if len(left) == len(slots) and min(left) < patience:
                del self.probes[owner]
                return spares.free_worker()
        return None

    def counts(self, worker: Worker) -> bool:
        """Whether a job on it counts against its backend's limit, with no need to make the roster anew."""
        return worker in self.roster or (self.overlaps is not None and self.overlaps.is_spare(worker))

    def has_left(self, owner: Any) -> bool:
        """Whether a job that is pinned to it must go elsewhere, though the pool has workers."""
        return bool(self.roster.workers) and not self.roster.owned_by(owner) and owner not in self.over_limit

    def has_worker_for(self, pin: Any) -> bool:
        """A backend that is over its limit has none until some of its jobs end."""
        roster = self.roster
        return bool(roster.workers) and (pin not in self.over_limit or bool(roster.owned_by(pin)))

    def next_free(self, now: float) -> float:
        """Seconds until a busy worker is likely done."""
        return (self.overlaps or self.roster).next_free(now, self.overrun)
