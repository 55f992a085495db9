"""How many workers the traffic needs: the twin's last answer, carried over to the present rate of arrivals.

Between answers the spare workers follow the square root of the busy ones, the usual rule for staffing.
Where backends have several slots, a slot has no capacity of its own, so backends are counted instead.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cardlb.capacity.allowances import Member
from cardlb.learning.plan import Plan, Recent

_MARK_SECONDS, _MOST_MARKS = 5.0, 2000
_SURGE_SECONDS, _WINDOW_SECONDS, _WINDOW_SIZES = 60.0, 300.0, 10
_CATCH_UP_SECONDS, _CATCH_UP_SIZES = 300.0, 10  # a backlog is to be cleared within the longer of these
_SOONEST_SECONDS, _LATEST_SECONDS, _DRIFT = 10.0, 600.0, 0.1  # for asking the twin again
_MOST_JOBS = 50_000
_OTHER_CAPACITY = 1.25  # an answer says little of backends that do this many times more or less


class Question(NamedTuple):
    recent: Recent  # its gaps give only the pattern of arrivals
    busy: float  # how many workers the traffic would keep busy
    window_jobs: int  # changes in the rate over more jobs than this are followed, and are no bursts


class Staffing(NamedTuple):
    busy: float
    workers: int
    reachable: bool  # else no pool meets the target, and this one comes close to the best there is


def typical_backend(members: Sequence[Member]) -> Member:
    """Backends that are added are taken to be like this one. Those not yet learned have no say."""
    known = [each for each in members if not each.auto or _is_full_at(each, each.allowance.most)] or members
    return sorted(known, key=best_capacity)[(len(known) - 1) // 2]


def as_far_as_seen(member: Member, jobs: int) -> Member:
    """If it has shown no limit with the most jobs that it has had, it is taken to queue any more."""
    if _is_full_at(member, jobs):
        return member
    return member._replace(concurrency=member.concurrency._replace(at_once=jobs))


def _is_full_at(member: Member, jobs: int) -> bool:
    return member.concurrency.throughput(jobs) < jobs


def best_capacity(member: Member) -> float:
    """With any number of jobs that it may get, so that it stays the same while "auto" changes the slots."""
    return member.speed * member.concurrency.best_throughput(member.allowance.most)


class Demand:
    def __init__(self) -> None:
        self.staffing: Staffing | None = None
        self.backend: Member | None = None  # a typical one, if the workers that are counted are backends
        self._marks: list[tuple[float, int]] = []  # times, and how many jobs had come
        self._jobs = 0
        self._plan: Plan | None = None
        self._capacity = 1.0  # the seconds of work that one worker does in a second
        self._mean_size = self._mean_seconds = 1.0
        self._asked = -math.inf, 0.0  # when, and about how many busy workers
        self._asked_about: Member | None = None  # `backend` then

    def observe(self, now: float, jobs: int, plan: Plan) -> None:
        """`jobs` counts all that have ever come."""
        self._jobs = jobs
        if not self._marks or now >= self._marks[-1][0] + _MARK_SECONDS:
            self._marks = [*self._marks[-_MOST_MARKS:], (now, jobs)]
        if plan is not self._plan and plan.recent and plan.jobs:  # an empty pool's plan has neither
            if self._plan and self._plan.context.policy != plan.context.policy:
                self.staffing = None
            self._plan, self._mean_size = plan, float(plan.jobs[0].mean())
            self._size_up_workers(plan, plan.recent)

    def adopt(self, answer: Staffing) -> None:
        """The answer to the last question, unless the backends have proved to be different since."""
        if self._is_as_asked():
            self.staffing = answer

    def forget_rate(self) -> None:
        """For while arrivals cannot be counted. The answer is then the present number of workers."""
        self._marks = []

    def busy(self, now: float) -> float | None:
        """None while the sizes or the rate are unknown."""
        if self._plan is None or not self._marks or now < self._marks[0][0] + _MARK_SECONDS:
            return None
        jobs, seconds = self._arrivals(now, self._window_seconds)
        surge, shortly = self._arrivals(now, _SURGE_SECONDS)
        return max(jobs / seconds, (surge - 2 * math.sqrt(surge)) / shortly) * (
            self._mean_size / self._capacity
        )

    def question(self, now: float) -> Question | None:
        """For the twin, if its last answer is stale. It then counts as asked."""
        plan, (asked_at, before) = self._plan, self._asked
        if now < asked_at + _SOONEST_SECONDS or not (busy := self.busy(now)):
            return None
        assert plan and plan.recent and plan.jobs
        young = now - asked_at > (asked_at - self._marks[0][0]) / 2
        if (
            self.staffing
            and not young
            and now < asked_at + _LATEST_SECONDS
            and abs(busy / before - 1) < _DRIFT
        ):
            return None
        self._asked, self._asked_about = (now, busy), self.backend
        sizes, estimates = (each[-_MOST_JOBS:] for each in plan.jobs)
        recent = replace(plan.recent, gaps=plan.recent.gaps[-_MOST_JOBS:], sizes=sizes, estimates=estimates)
        if self.backend:
            recent = replace(recent, members=(self.backend,))
        return Question(recent, busy, self._arrivals(now, self._window_seconds)[0])

    def workers(self, now: float, present: int, outstanding: int, waiting_size: float) -> int:
        """It is 0 only when there is no job, and none has come for a whole window."""
        jobs, seconds = self._arrivals(now, self._window_seconds) if self._marks else (0, 0.0)
        least = int(bool(jobs or outstanding))
        if not least and seconds >= self._window_seconds:
            return 0
        busy, known = self.busy(now), self.staffing
        if busy is None or known is None:
            return max(present, least)
        catch_up = max(_CATCH_UP_SECONDS, _CATCH_UP_SIZES * self._mean_seconds)
        spare = (known.workers - known.busy) * math.sqrt(busy / known.busy)
        needed = max(round(busy + spare + waiting_size / self._capacity / catch_up), math.floor(busy) + 1)
        return max(needed, present) if seconds < _SURGE_SECONDS else needed

    def _size_up_workers(self, plan: Plan, recent: Recent) -> None:
        backend = typical_backend(recent.members) if recent.members else None
        if backend and backend.auto and not _is_full_at(backend, backend.allowance.most):
            # A pool with room to spare never shows its limit, and must not be shrunk as if it had none.
            backend = as_far_as_seen(backend, max([1, *(each.most_open for each in plan.findings.values())]))
        self.backend = backend
        speed = backend.speed if backend else float(np.median(recent.speeds))
        self._capacity = best_capacity(backend) if backend else speed
        self._mean_seconds = self._mean_size / speed
        if not self._is_as_asked():
            self.staffing = None

    def _is_as_asked(self) -> bool:
        now, then = self.backend, self._asked_about
        if now is None or then is None:
            return now is then
        return 1 / _OTHER_CAPACITY < best_capacity(now) / best_capacity(then) < _OTHER_CAPACITY

    @property
    def _window_seconds(self) -> float:
        longest = (_MOST_MARKS - 1) * _MARK_SECONDS
        return min(max(_WINDOW_SECONDS, _WINDOW_SIZES * self._mean_seconds), longest)

    def _arrivals(self, now: float, seconds: float) -> tuple[int, float]:
        """How many came in about so many seconds, or since the start, and in how many exactly."""
        since, jobs = self._marks[max(bisect_right(self._marks, (now - seconds, math.inf)) - 1, 0)]
        return self._jobs - jobs, now - since
