"""The workers that may take jobs, less those that their backends' limits keep out of use."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from cardlb.capacity.roster import Roster
from cardlb.capacity.slots import within_limits
from cardlb.ledger import Worker


class Capacity:
    __slots__ = ("offered", "over_limit", "overrun", "roster")

    def __init__(self, workers: Sequence[Worker]) -> None:
        self.offered = list(workers)
        self.roster = Roster(workers)  # those of them that are in use
        self.over_limit: set[Hashable] = set()  # backends with jobs on slots that they no longer have
        self.overrun = 0.0  # see ledger.work_left

    def apply_limits(self, running: Iterable[Worker]) -> Roster:
        """Make the roster anew, and return the one before. `running` has every worker that runs a job."""
        workers, self.over_limit = within_limits(self.offered, running)
        before, self.roster = self.roster, Roster(workers, self.roster.idle)
        return before

    def has_left(self, owner: Any) -> bool:
        """Whether a job that is pinned to it must go elsewhere, though the pool has workers."""
        return bool(self.roster.workers) and not self.roster.owned_by(owner) and owner not in self.over_limit

    def has_worker_for(self, pin: Any) -> bool:
        """A backend that is over its limit has none until some of its jobs end."""
        roster = self.roster
        return bool(roster.workers) and (pin not in self.over_limit or bool(roster.owned_by(pin)))

    def next_free(self, now: float) -> float:
        """Seconds until a busy worker is likely done."""
        return self.roster.next_free(now, self.overrun)
