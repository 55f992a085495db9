"""Serves requests on workers that are quicker on what they ran last, with the proxy's dispatcher and learner.

The compiled kernels know nothing of warmth, so this loop is in Python. Thresholds are the recipes'.
"""

import heapq
import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardlb import Dispatcher, Job, Worker
from cardlb.distributions import Floats
from cardlb.learning.learner import Learner
from cardlb.learning.plan import Context
from cardlb.learning.warmth.samples import Start
from cardlb.learning.warmth.study import WarmSetting
from cardlb.learning.window import ARRIVAL, SERVICE
from cardlb.policies import Policy
from cardlb.prediction.features import Features
from cardlb.warmth.marks import ColdCost, Marks
from cardlb.warmth.shelves import Shelves
from cardlb_simulator.online.loop import Reading, train

_MOST_JOBS_IN_A_STEP = 50
_TICKS_IN_A_JOB = 4  # of mean size. Time alone can end a job's wait for a warm worker


class Arrivals(NamedTuple):
    gaps: Floats
    sizes: Floats  # on a worker where the job is warm
    readings: Sequence[Reading]
    marks: Sequence[Marks]  # as the proxy reads them
    true_marks: Sequence[Marks]  # as the workers do


class _Job(Job):
    __slots__ = ("number",)

    def __init__(self, number: int, size: float) -> None:
        super().__init__(size)
        self.number = number


class SwapLoop:
    """`costs` are the workers' true ones, of which the learner is told nothing. It serves once."""

    def __init__(
        self,
        policy: Policy,
        speeds: Sequence[float],
        costs: Sequence[ColdCost],
        wanted: WarmSetting,
        max_wait: float = math.inf,
    ) -> None:
        self._speeds, self._workers = speeds, [Worker(number) for number in range(len(speeds))]
        self._dispatcher: Dispatcher[_Job] = Dispatcher(
            self._workers, policy.name, draw=np.random.default_rng(0).random
        )
        self._dispatcher.max_wait = max_wait
        self._context = Context(policy.name, tuple(range(len(speeds))), warm=wanted)
        self._truth = Shelves()
        self._truth.follow(costs)
        self._truth.keep_only(self._context.workers)
        self.learner = Learner()
        self.plan = self.learner.plan(self._context)
        self._dispatcher.weigh_warmth(self.plan.cold_costs, {})
        self._ends: list[tuple[float, int, float, _Job]] = []  # a heap, with each job's number and seconds
        self._arrived: list[tuple[float, int, float, float]] = []  # since the learner's last step
        self._served: list[tuple[int, float, int]] = []
        self._starts: list[Start] = []
        self._features: dict[int, Features] = {}
        self.cold_seconds = 0.0
        self.found_at: int | None = None  # how many jobs had come when warmth was first weighed

    def responses(self, arrivals: Arrivals) -> Floats:
        self._arrivals, dispatcher = arrivals, self._dispatcher
        times, tick = np.cumsum(arrivals.gaps), float(arrivals.sizes.mean()) / _TICKS_IN_A_JOB
        responses, coming, now = np.empty(len(times)), deque(enumerate(times.tolist())), 0.0
        while coming or dispatcher.outstanding:
            arrival_at = coming[0][1] if coming else math.inf
            end_at = self._ends[0][0] if self._ends else math.inf
            if dispatcher.waiting and dispatcher.idle and now + tick < min(arrival_at, end_at):
                now += tick
                self._start(dispatcher.advance(now), now)
            elif end_at <= arrival_at:
                now, number, seconds, job = heapq.heappop(self._ends)
                responses[number] = now - times[number]
                self._end(job, seconds, now)
            else:
                number, now = coming.popleft()
                self._arrive(number, now)
        return responses

    def _arrive(self, number: int, now: float) -> None:
        (route, features), plan = self._arrivals.readings[number], self.plan
        by_route = plan.calibration.seconds(route, 0.0)
        predicted = plan.model.predict(features, route, by_route) if plan.model else 0.0
        job = _Job(number, predicted or by_route)
        job.marks = self._arrivals.marks[number] if plan.marks else None
        self._arrived.append((self._arrivals.gaps[number], route, 0.0, predicted))
        self._start(self._dispatcher.submit(job, now), now)
        if len(self._arrived) >= min(max(number // 20, 2), _MOST_JOBS_IN_A_STEP):
            self._learn(now)

    def _start(self, jobs: Sequence[_Job], now: float) -> None:
        for job in jobs:
            assert job.worker is not None
            worker, marks = job.worker.owner, self._arrivals.true_marks[job.number]
            cold = self._truth.cold_seconds(marks, worker)
            self._truth.add(marks, worker)
            self.cold_seconds += cold
            seconds = (self._arrivals.sizes[job.number] + cold) / self._speeds[worker]
            heapq.heappush(self._ends, (now + seconds, job.number, seconds, job))
            if job.marks:
                self._starts.append(Start(job.number, worker, job.marks))

    def _end(self, job: _Job, seconds: float, now: float) -> None:
        assert job.worker is not None
        self._served.append((job.number, seconds, job.worker.owner))
        if self.plan.reads:
            self._features[job.number] = self._arrivals.readings[job.number].features
        self._start(self._dispatcher.release(job, now), now)

    def _learn(self, now: float) -> None:
        learner, dispatcher, context = self.learner, self._dispatcher, self._context
        arrived, served = np.array(self._arrived, ARRIVAL), np.array(self._served, SERVICE)
        learner.observe(arrived, served, self._features, starts=self._starts)
        self._arrived, self._served, self._starts, self._features = [], [], [], {}
        if dispatcher.policy.orders_by_size or dispatcher.policy.ranked or context.warm != WarmSetting():
            train(learner, context)
        if (plan := learner.plan(context)) is self.plan:
            return
        before, self.plan = self.plan, plan
        if plan.warm and self.found_at is None:
            self.found_at = learner.window.count
        dispatcher.overrun = plan.overrun
        dispatcher.weigh_warmth(plan.cold_costs, {})
        if plan.calibration.speeds != before.calibration.speeds and not dispatcher.policy.counts_jobs:
            for worker in self._workers:
                worker.speed = plan.calibration.speeds.get(worker.owner, 1.0)
            self._start(dispatcher.set_workers(self._workers, now), now)
        self._start(dispatcher.set_policy(context.policy, plan.thresholds, now, blind=plan.blind), now)
