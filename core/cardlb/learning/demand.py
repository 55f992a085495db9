"""How many workers the traffic needs: the twin's last answer, carried over to the present rate of arrivals.

Between answers the spare workers follow the square root of the busy ones, the usual rule for staffing.
"""

import math
from bisect import bisect_right
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cardlb.learning.learner import Plan, Recent

_MARK_SECONDS, _MOST_MARKS = 5.0, 2000
_SURGE_SECONDS, _WINDOW_SECONDS, _WINDOW_SIZES = 60.0, 300.0, 10
_CATCH_UP_SECONDS, _CATCH_UP_SIZES = 300.0, 10  # a backlog is to be cleared within the longer of these
_SOONEST_SECONDS, _LATEST_SECONDS, _DRIFT = 10.0, 600.0, 0.1  # for asking the twin again
_MOST_JOBS = 50_000


class Question(NamedTuple):
    recent: Recent  # its gaps give only the pattern of arrivals
    busy: float  # how many workers the traffic would keep busy
    window_jobs: int  # changes in the rate over more jobs than this are followed, and are no bursts


class Staffing(NamedTuple):
    busy: float
    workers: int
    reachable: bool  # else no pool meets the target, and this one comes close to the best there is


class Demand:
    def __init__(self) -> None:
        self.staffing: Staffing | None = None
        self._marks: list[tuple[float, int]] = []  # times, and how many jobs had come
        self._jobs = 0
        self._plan: Plan | None = None
        self._speed = self._mean_seconds = 1.0
        self._asked = -math.inf, 0.0  # when, and about how many busy workers

    def observe(self, now: float, jobs: int, plan: Plan) -> None:
        """`jobs` counts all that have ever come."""
        self._jobs = jobs
        if not self._marks or now >= self._marks[-1][0] + _MARK_SECONDS:
            self._marks = [*self._marks[-_MOST_MARKS:], (now, jobs)]
        if plan is not self._plan and plan.recent and plan.jobs:  # an empty pool's plan has neither
            if self._plan and self._plan.context.policy != plan.context.policy:
                self.staffing = None
            self._plan, self._speed = plan, float(np.median(plan.recent.speeds))
            self._mean_seconds = float(plan.jobs[0].mean()) / self._speed

    def forget_rate(self) -> None:
        """For while arrivals cannot be counted. The answer is then the present number of workers."""
        self._marks = []

    def busy(self, now: float) -> float | None:
        """None while the sizes or the rate are unknown."""
        if self._plan is None or not self._marks or now < self._marks[0][0] + _MARK_SECONDS:
            return None
        jobs, seconds = self._arrivals(now, self._window_seconds)
        surge, shortly = self._arrivals(now, _SURGE_SECONDS)
        return max(jobs / seconds, (surge - 2 * math.sqrt(surge)) / shortly) * self._mean_seconds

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
        self._asked = now, busy
        sizes, estimates = (each[-_MOST_JOBS:] for each in plan.jobs)
        recent = replace(plan.recent, gaps=plan.recent.gaps[-_MOST_JOBS:], sizes=sizes, estimates=estimates)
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
        needed = max(round(busy + spare + waiting_size / self._speed / catch_up), math.floor(busy) + 1)
        return max(needed, present) if seconds < _SURGE_SECONDS else needed

    @property
    def _window_seconds(self) -> float:
        longest = (_MOST_MARKS - 1) * _MARK_SECONDS
        return min(max(_WINDOW_SECONDS, _WINDOW_SIZES * self._mean_seconds), longest)

    def _arrivals(self, now: float, seconds: float) -> tuple[int, float]:
        """How many came in about so many seconds, or since the start, and in how many exactly."""
        since, jobs = self._marks[max(bisect_right(self._marks, (now - seconds, math.inf)) - 1, 0)]
        return self._jobs - jobs, now - since
