"""Which policy a pool runs when none is named: `card` for tagged traffic, and `balanced` for the rest.

The chooser has no I/O and no clock. It is told how many jobs have come, and how many of those had a tag.
"""

import logging
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.config.settings import HELD_POLICY, TAGGED_POLICY, PoolSettings

log = logging.getLogger("cardlb")

WINDOW_JOBS = 200
_LONGEST_WINDOW_JOBS = 3200
_FIRST_REVIEW_JOBS = 10  # fewer are too few to overturn the first job's choice
_STEADY_WINDOWS = 10  # a choice that lasts this long was no part of a back and forth
# Between these shares of tagged jobs the choice stays. An even mix lies below, so it has one answer.
_TAGGED_FROM, _UNTAGGED_BELOW = 0.75, 0.55


class Decision(NamedTuple):
    policy: str
    reason: str | None  # in plain words; None if the policy is named


_TAGGED = Decision(TAGGED_POLICY, "requests carry size tags")
_TASKS = Decision(TAGGED_POLICY, "most jobs are tasks, which are placed on arrival")
_UNTAGGED = Decision(HELD_POLICY, "too few requests carry a size tag")
_NO_TRAFFIC = Decision(TAGGED_POLICY, "no request has come yet")
_AUTO_SLOTS = Decision(HELD_POLICY, 'slots is "auto", which does best with a held queue')
_NO_QUEUE = Decision(TAGGED_POLICY, "with queue = worker, the proxy cannot hold jobs")


class _Count(NamedTuple):
    jobs: int
    tagged: int


class Chooser:
    """`restored` says of each of the last jobs before a restart whether it had a tag.

    `ran_before` is the policy of that time, which stays if those jobs leave the choice open.
    """

    def __init__(self, restored: Sequence[bool] = (), ran_before: str | None = None) -> None:
        self.needs_held_queue: str | None = None  # what in the config does, if anything
        self.has_tasks = False  # they count as tagged
        self.undecided = True  # no job has been seen
        self._by_traffic = _NO_TRAFFIC
        self._leaders_policy: str | None = None
        self._window = WINDOW_JOBS
        self._changed_at: int | None = None  # the count of jobs then
        # Running totals, from just before the window. Restored jobs lie before zero.
        self._counts = deque([_Count(-len(restored), -sum(restored)), _Count(0, 0)])
        if restored:
            least = _TAGGED_FROM if ran_before == HELD_POLICY else _UNTAGGED_BELOW
            self.begin(sum(restored) / len(restored) >= least)

    def begin(self, tagged: bool) -> None:
        """Choose by the first job, before it is dispatched."""
        self.undecided, self._by_traffic = False, _TAGGED if tagged else _UNTAGGED

    def observe(self, jobs: int, tagged: int) -> None:
        """Both are totals since the start."""
        counts = self._counts
        if jobs > counts[-1].jobs:
            counts.append(_Count(jobs, tagged))
        while jobs - counts[1].jobs >= self._window:
            counts.popleft()
        if not (seen := jobs - counts[0].jobs):
            return
        share = (tagged - counts[0].tagged) / seen
        if self.undecided:
            self.begin(share >= _TAGGED_FROM)
        elif not _UNTAGGED_BELOW <= share < _TAGGED_FROM and self._may_change(jobs, seen):
            self._change_to(_TAGGED if share >= _TAGGED_FROM else _UNTAGGED, jobs)

    def follow(self, policy: str | None) -> None:
        """Take the leading replica's policy, or with None go on from it as the leader."""
        if policy is None and self._leaders_policy and not self.undecided:
            self.begin(self._leaders_policy == TAGGED_POLICY)
            self._window, self._changed_at = WINDOW_JOBS, None
        self._leaders_policy = policy if policy in (TAGGED_POLICY, HELD_POLICY) else None

    def decide(self, settings: PoolSettings) -> Decision:
        if settings.names_policy:
            return Decision(settings.policy, None)
        if settings.queue == "worker":
            return _NO_QUEUE
        if self.needs_held_queue:
            return Decision(HELD_POLICY, f"{self.needs_held_queue}, which needs a held queue")
        if settings.learns_slots:
            return _AUTO_SLOTS
        if self._leaders_policy and self._leaders_policy != self._by_traffic.policy:
            return Decision(self._leaders_policy, "the leading replica runs it")
        return _TASKS if self.has_tasks and self._by_traffic is _TAGGED else self._by_traffic

    def _may_change(self, jobs: int, seen: int) -> bool:
        if self._changed_at is None:
            return seen >= _FIRST_REVIEW_JOBS
        return jobs - self._changed_at >= self._window // 4

    def _change_to(self, decision: Decision, jobs: int) -> None:
        """Bursts of each kind in turn widen the window, until it sees them as one mix."""
        if decision is self._by_traffic:
            return
        soon = self._changed_at is not None and jobs - self._changed_at < _STEADY_WINDOWS * self._window
        self._window = min(2 * self._window, _LONGEST_WINDOW_JOBS) if soon else WINDOW_JOBS
        self._by_traffic, self._changed_at = decision, jobs


class Announcer:
    """Logs each change of a pool's choice once."""

    def __init__(self, pool: str) -> None:
        self._place = "" if pool == DEFAULT_POOL else f"pool {pool}: "
        self._told: str | None = None

    def tell(self, decision: Decision) -> None:
        chosen = decision.policy if decision.reason and decision is not _NO_TRAFFIC else None
        if chosen and chosen != self._told:
            does = "acts as itself" if chosen == TAGGED_POLICY else f"acts as {chosen}"
            log.info("%sno policy is named, so %s %s: %s", self._place, TAGGED_POLICY, does, decision.reason)
        self._told = chosen
