"""Weighs a warm, busy backend against a cold, idle one, by the response time to expect.

A cold start is work that the pool need not have done, so it delays other jobs too. It therefore counts for
more than its own seconds, and the more so the busier the pool is.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from itertools import islice
from typing import NamedTuple

from cardlb.capacity.capacity import Capacity
from cardlb.capacity.roster import Roster
from cardlb.concurrency import UNLIMITED, Concurrency, slowed_by
from cardlb.ledger import Job, Worker
from cardlb.warmth.marks import ColdCost
from cardlb.warmth.shelves import Shelves

_ALL_UP_TO, _FEW = 16, 4  # backends that are weighed; in a larger pool, the likely warm ones and a few idle
# What a backend drops is missed by this many jobs for each backend, and this share of them is usually busy.
# Both are from a search over swaps; half or twice as much does nearly as well.
_HORIZON_JOBS, _BUSY = 0.6, 0.6
_MOST_WEIGHT = 3.0
_NEGLIGIBLE = 0.1  # of a job's size
_ONE_AT_A_TIME = Concurrency()
_SHARES_EVENLY = Concurrency(UNLIMITED, 1, 1.0)  # assumed until more is known, since it keeps load spread
_LEAST_SLOWDOWN = 0.1  # or one backend could draw every job before its limit had shown


class Place(NamedTuple):
    """A backend at one moment."""

    backend: Hashable
    free: Worker | None  # a slot in which a job could start now
    slots: Sequence[Worker]
    left: list[float]  # the seconds that each of its jobs would still take alone, from the least
    concurrency: Concurrency

    @property
    def speed(self) -> float:
        return self.slots[0].speed

    def delay(self, seconds: float, work_ahead: float = 0.0) -> float:
        """What a job of so many seconds would wait here, and what it and the others would slow each other."""
        left, (at_once, cores, slowdown) = self.left, self.concurrency
        if not left:
            return 0.0
        room = at_once if self.free else min(at_once, len(self.slots))
        ending = max(len(left) - room + 1, 0 if self.free else 1)  # jobs that must end before it starts
        pace = self.concurrency.throughput(min(len(left), room))
        wait = left[0] * slowed_by(min(len(left), at_once), cores, slowdown) if ending else 0.0
        wait += (sum(left[1:ending]) + work_ahead) / pace
        if len(left) - ending < cores:
            return wait
        together = sum(min(seconds, each) for each in left[ending:])
        return wait + 2 * max(slowdown, _LEAST_SLOWDOWN) / cores * together


class Warmth:
    """It exists only while some source has a cost. `jobs` are the ledger's."""

    def __init__(self, capacity: Capacity, jobs: Sized) -> None:
        self._capacity, self._jobs, self._shelves = capacity, jobs, Shelves()
        # The seconds of work that the pool does in a second, and the roster for which that holds.
        self._servers: tuple[Roster, float] | None = None
        self._concurrency: Mapping[Hashable, Concurrency] = {}
        self._backends: list[Hashable] = []
        self.follow_workers()

    def follow(self, costs: Sequence[ColdCost], concurrency: Mapping[Hashable, Concurrency]) -> None:
        """`concurrency` is of the backends whose way of running several jobs is known."""
        self._shelves.follow(costs)
        self._concurrency, self._servers = concurrency, None

    def follow_workers(self) -> None:
        backends = dict.fromkeys(worker.owner for worker in self._capacity.offered)
        self._backends = list(backends)
        self._shelves.keep_only(backends)

    def cold(self, job: Job, backend: Hashable) -> float:
        """The seconds, at speed 1, that it would take there beyond its size."""
        return self._shelves.cold_seconds(job.marks, backend)

    def harm(self, job: Job, backend: Hashable) -> float:
        """The cold seconds, at speed 1, that later jobs would pay for what it drops there."""
        backends = len(self._backends)
        each = self._shelves.harm(job.marks, backend, _BUSY * backends)
        return _HORIZON_JOBS * min(backends, _ALL_UP_TO) * max(each, 0.0)

    def charge(self, job: Job, worker: Worker) -> None:
        """It is to run there, so the jobs that follow it will find what it leaves."""
        if job.marks:
            job.cold = self.cold(job, worker.owner)
            self._shelves.add(job.marks, worker.owner)

    def weight_of_choice(self) -> float:
        """For the choice of a backend. It has a bound, since a backlog that waits for one needs another."""
        return min(self.weight(), _MOST_WEIGHT)

    def weight(self) -> float:
        """How many seconds of response time one second of a cold start costs in all."""
        if self._servers is None or self._servers[0] is not self._capacity.roster:
            self._servers = self._capacity.roster, sum(map(self._throughput, self._backends)) or 1.0
        jobs_each = len(self._jobs) / self._servers[1]
        return 1 + min(jobs_each**2, jobs_each)

    def backends_for(self, job: Job) -> Iterable[Hashable]:
        """Those worth weighing. Idle ones come first, in the order in which a policy would take them."""
        idle = (worker.owner for worker in self._capacity.roster.idle)
        if len(self._backends) <= _ALL_UP_TO:
            return dict.fromkeys([*islice(idle, _ALL_UP_TO), *self._backends])
        return dict.fromkeys([*islice(idle, _FEW), *self._shelves.likely_warm(job.marks or {})])

    def warmest(self, job: Job) -> list[Hashable]:
        """The backends that are about as warm for it as any. Empty if it makes no difference."""
        colds = {backend: self.cold(job, backend) for backend in self.backends_for(job)}
        enough = min(colds.values(), default=0.0) + _NEGLIGIBLE * job.size
        warm = [backend for backend, cold in colds.items() if cold <= enough]
        return warm if len(warm) < len(colds) else []

    def place(self, backend: Hashable, now: float) -> Place | None:
        """None while it has no slot in use."""
        capacity = self._capacity
        if not (slots := capacity.roster.owned_by(backend)):
            return None
        spares, overlaps = capacity.spares.get(backend), capacity.overlaps
        busy = [each for each in (*slots, *(spares.workers if spares else ())) if each.running]
        idle = (
            each for each in slots if each.running is None and not (overlaps and overlaps.withholds(each))
        )
        left = sorted(each.work(now, capacity.overrun) for each in busy)
        return Place(backend, next(idle, None), slots, left, self._concurrency_of(backend))

    def _concurrency_of(self, backend: Hashable) -> Concurrency:
        several = len(self._capacity.roster.owned_by(backend)) > 1 or backend in self._capacity.spares
        return self._concurrency.get(backend, _SHARES_EVENLY) if several else _ONE_AT_A_TIME

    def _throughput(self, backend: Hashable) -> float:
        return self._concurrency_of(backend).throughput(len(self._capacity.roster.owned_by(backend)) or 1)
