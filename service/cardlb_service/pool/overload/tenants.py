"""What each tenant has in this replica's queue, and has used of late.

Whose turn it is, `cardlb.overload.shares` decides.
"""

import heapq
from collections import Counter
from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple

from cardlb.overload.lazy_heap import LazyHeap
from cardlb_service.pool.ticket import Ticket

MOST_COUNTED = 2000  # tenants whose use is kept. The lighter half is then dropped
HALF_LIFE_SECONDS = 60.0


class Use(NamedTuple):
    tenant: Hashable
    share: float  # of the workers' time that was used of late
    waiting: int
    running: int


class _Class:
    """The waiting jobs of one class."""

    def __init__(self) -> None:
        self.jobs: dict[Hashable, dict[Ticket, float]] = {}  # by tenant, with the size that each came with
        self.work: dict[Hashable, float] = {}
        self.by_jobs: LazyHeap[Hashable] = LazyHeap()
        self.by_work: LazyHeap[Hashable] = LazyHeap()

    def changed(self, tenant: Hashable, work: float) -> None:
        if jobs := self.jobs[tenant]:
            self.work[tenant] = self.work.get(tenant, 0.0) + work
            self.by_jobs.put(tenant, -len(jobs))
            self.by_work.put(tenant, -self.work[tenant])
        else:
            del self.jobs[tenant], self.work[tenant]
            self.by_jobs.discard(tenant)
            self.by_work.discard(tenant)


class Tenants:
    def __init__(self) -> None:
        self._classes: dict[int, _Class] = {}  # none is empty
        self._running: dict[Ticket, None] = {}
        self._used: dict[Hashable, float] = {}  # seconds, as of `_faded_at`
        self._all_used = self._faded_at = 0.0
        self.named = self.nameless = 0  # jobs that had a key, and that had none

    @property
    def count(self) -> int:
        """Of those with a job waiting or running."""
        return len(
            {job.tenant for job in self._running}.union(*(each.jobs for each in self._classes.values()))
        )

    def waiting(self, tenant: Hashable) -> int:
        return sum(len(each.jobs.get(tenant, ())) for each in self._classes.values())

    def work_until_served(self, tenant: Hashable) -> float:
        """At the most: its own waiting work, and as much from each other tenant that has any."""
        own = sum(each.work.get(tenant, 0.0) for each in self._classes.values())
        return own * sum(len(each.jobs) for each in self._classes.values())

    def add(self, job: Ticket) -> None:
        its = self._classes.get(job.priority_class) or self._classes.setdefault(job.priority_class, _Class())
        its.jobs.setdefault(job.tenant, {})[job] = job.size
        its.changed(job.tenant, job.size)
        self.named, self.nameless = self.named + bool(job.tenant), self.nameless + (not job.tenant)

    def started(self, job: Ticket) -> None:
        """A task waits until its worker turns to it."""
        self._stop_waiting(job)
        self._running[job] = None

    def ended(self, job: Ticket, now: float) -> None:
        """Whether it ran or not."""
        self._stop_waiting(job)
        if self._running.pop(job, False) is not None or job.started_at is None:
            return
        self._fade(now)
        self._all_used += now - job.started_at
        self._used[job.tenant] = self._used.get(job.tenant, 0.0) + now - job.started_at
        if len(self._used) > MOST_COUNTED:
            self._used = dict(Counter(self._used).most_common(MOST_COUNTED // 2))

    def to_shed(self, priority: int, tenant: Hashable, work: float | None) -> Ticket | None:
        """To make room for a job: the newest of the lowest class, from the tenant that has most in it.

        That is by work if the job's `work` is given, and else by jobs. In the job's own class, that tenant
        must have more than the job's would.
        """
        if not self._classes or (lowest := min(self._classes)) > priority:
            return None
        its = self._classes[lowest]
        less, largest = (its.by_jobs if work is None else its.by_work).top()
        own = len(its.jobs.get(tenant, ())) + 1 if work is None else its.work.get(tenant, 0.0) + work
        return next(reversed(its.jobs[largest])) if lowest < priority or -less > own else None

    def heaviest(self, count: int, now: float) -> list[Use]:
        """By their share of recent use, with the running jobs, plus their share of the waiting jobs."""
        self._fade(now)
        used, total = dict(self._used), self._all_used
        for job in self._running:
            seconds = now - job.started_at if job.started_at is not None else 0.0
            used[job.tenant], total = used.get(job.tenant, 0.0) + seconds, total + seconds
        running = Counter(job.tenant for job in self._running)
        for each in self._classes.values():
            used = dict.fromkeys(islice(each.by_jobs, count), 0.0) | used
        uses = (Use(each, used[each] / (total or 1), self.waiting(each), running[each]) for each in used)
        waiting = sum(len(jobs) for each in self._classes.values() for jobs in each.jobs.values())
        return heapq.nlargest(count, uses, key=lambda use: use.share + use.waiting / (waiting or 1))

    def _stop_waiting(self, job: Ticket) -> None:
        its = self._classes.get(job.priority_class)
        if its and job in its.jobs.get(job.tenant, ()):
            its.changed(job.tenant, -its.jobs[job.tenant].pop(job))
            if not its.jobs:
                del self._classes[job.priority_class]

    def _fade(self, now: float) -> None:
        if now >= self._faded_at + HALF_LIFE_SECONDS / 10:
            factor, self._faded_at = 0.5 ** ((now - self._faded_at) / HALF_LIFE_SECONDS), now
            self._all_used *= factor
            self._used = {each: used * factor for each, used in self._used.items() if used * factor > 1e-4}
