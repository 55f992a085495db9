"""Which held job starts now, and where, when some backends are warmer for it than others.

Jobs are weighed in the policy's order. One stays held if a busy backend would serve it sooner, with the cost
to others counted. The first that does not may still be overtaken by a warmer one that came not much later.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from typing import Generic, NamedTuple, TypeVar

from cardlb.capacity.warmth import Place, Warmth
from cardlb.held.queue import rank_of
from cardlb.ledger import Job, Worker

J = TypeVar("J", bound=Job)

MOST_JOBS = 32  # that are weighed for one start
_MOST_HELD = 8  # of them that may stay held while a slot is free
# A job is held for a warm backend, or overtaken, for at most so many times the delay that this saves.
# More gains next to nothing in the mean, and lengthens the tail.
_PATIENCE, _OVERTAKING = 1.0, 2.0


class _Option(NamedTuple):
    cost: float
    cold: float  # seconds on that backend
    extra: float  # the part of the cost that is for the cold start, and for what that drops
    place: Place


class WarmChoice(Generic[J]):
    """For one moment: nothing may be charged while it is in use."""

    def __init__(self, warmth: Warmth, now: float) -> None:
        self._warmth, self._now, self._weight = warmth, now, warmth.weight_of_choice()
        self._places: dict[Hashable, Place | None] = {}
        self._ahead: dict[Hashable, float] = defaultdict(float)  # the work of the jobs held for each backend

    def choose(
        self, jobs: Iterable[J], by_size: bool, may_start: Callable[[J, Worker], bool]
    ) -> tuple[J, Worker] | None:
        """`by_size` says that the policy lets small jobs go first."""
        waiting, held = iter(jobs), 0
        for job in waiting:
            if (option := self._start_of(job, may_wait=held < _MOST_HELD)) is None:
                held += 1
            elif option.place.free and may_start(job, option.place.free):
                return self._warmest(job, option, waiting, by_size), option.place.free
            else:
                return None
        return None

    def best_free(self, job: J) -> Worker | None:
        """For a job that must start now."""
        option = self._start_of(job, may_wait=False)
        return option.place.free if option else None

    def _start_of(self, job: J, may_wait: bool) -> _Option | None:
        """Its best free slot, or None if it had better wait."""
        free = busy = None
        for backend in self._warmth.backends_for(job):
            if (place := self._place(backend)) is None or not (place.free or may_wait):
                continue
            option = self._option(job, place)
            if place.free and (free is None or option.cost < free.cost):
                free = option
            elif not place.free and (busy is None or option.cost < busy.cost):
                busy = option
        if free is None or busy is None or busy.cost >= free.cost:
            return free
        if self._now - job.arrived_at >= _PATIENCE * (free.extra - busy.extra):
            return free
        self._ahead[busy.place.backend] += job.size / busy.place.speed + busy.cold
        return None

    def _option(self, job: J, place: Place) -> _Option:
        seconds, cold = job.size / place.speed, self._warmth.cold(job, place.backend) / place.speed
        delay = place.delay(seconds + cold, self._ahead.get(place.backend, 0.0))
        extra = self._weight * (cold + self._warmth.harm(job, place.backend) / place.speed) if cold else 0.0
        return _Option(delay + seconds + extra, cold, extra, place)

    def _warmest(self, first: J, option: _Option, later: Iterable[J], by_size: bool) -> J:
        """The job to start in the slot that the first would take."""
        place, weight, best = option.place, self._warmth.weight(), first
        least = weight * option.cold + by_size * first.size / place.speed
        for job in later if option.cold else ():
            if rank_of(job) > rank_of(first):
                break
            cold = self._warmth.cold(job, place.backend) / place.speed
            cost = weight * cold + by_size * job.size / place.speed
            # Another tenant's jobs may all be older, so against those the first's wait counts in full.
            came_at = job.arrived_at if job.tenant == first.tenant else self._now
            in_reach = came_at - first.arrived_at < _OVERTAKING * weight * (option.cold - cold)
            if cost < least and cold < option.cold and in_reach:
                best, least = job, cost
                if not cold:
                    break
        return best

    def _place(self, backend: Hashable) -> Place | None:
        if backend not in self._places:
            self._places[backend] = self._warmth.place(backend, self._now)
        return self._places[backend]
