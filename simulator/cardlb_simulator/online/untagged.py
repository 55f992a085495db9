"""Serves recorded requests that carry no tags. Every run starts knowing nothing, and counts every job."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cardlb import Empirical, Thresholds, rules
from cardlb.capacity.allowances import Member, delay_in_order
from cardlb.distributions import Floats
from cardlb.learning.curve import measure
from cardlb.learning.routes import kind_of
from cardlb.policies import POLICIES, Policy
from cardlb.prediction import reading
from cardlb.prediction.features import Names
from cardlb_simulator.backends import is_ordinary
from cardlb_simulator.online.loop import LearningLoop, Reading
from cardlb_simulator.search import Sample
from cardlb_simulator.traces.recorded import Request
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.workload import Workload


class Readings(NamedTuple):
    each: list[Reading]
    names: dict[int, str]  # of the fields, by their hashes


class Learned(NamedTuple):
    """What the predictor came to in one run."""

    first_job: int  # the first that it predicted, counted from 1
    jobs: int  # how many it predicted
    correlation: float  # of log prediction and log time, over those
    shares: dict[int, float]  # by each field's hash; empty if it was out of use at the end


class Run(NamedTuple):
    responses: Floats
    thresholds: Thresholds  # at the end
    learned: Learned | None = None
    members: tuple[Member, ...] = ()


def read_all(requests: Sequence[Request]) -> Readings:
    names, each = Names(), []
    for method, target, content_type, body in requests:
        features = reading.read_features(names, method, target, content_type, reading.Sample.of(body))
        each.append(Reading(kind_of(method, target), features))
    return Readings(each, names.by_hash())


def ignores_sizes(policy: Policy) -> bool:
    if policy.holding:
        return policy.holding.key is rules.oldest_first
    return is_ordinary(policy)


def borrows_estimates(policy: Policy) -> bool:
    """The learning loop cannot run it, since no thresholds make it act as its fallback."""
    return not ignores_sizes(policy) and policy.as_fallback(2) is None


def gaps_at_load(workload: Workload, seconds: Floats, rng: np.random.Generator, seed: list[int]) -> Floats:
    gaps = rng.exponential(1, len(seconds))
    if workload.replayed_jobs:
        gaps = next(workload._batches(len(seconds), seed, len(seconds))).gaps
    gaps *= seconds.sum() / (gaps.sum() * workload.load * workload._capacity)
    return gaps


class Trial:
    """The arrivals that every policy meets, at exactly the workload's load: a trace's own, or Poisson."""

    def __init__(self, workload: Workload, seconds: Floats, readings: Readings, seed: list[int]) -> None:
        rng = np.random.default_rng(seed)
        gaps = gaps_at_load(workload, seconds, rng, seed)
        self._tagged = Jobs(gaps, seconds, seconds, rng.random(len(seconds)))
        self._workload, self._readings = workload, readings
        self._loops: dict[str, tuple[LearningLoop, Run]] = {}

    def without_tags(self, policy: Policy) -> Run:
        if not (self._workload._kind.is_the_papers or is_ordinary(policy)):
            loop, run = self._learn(POLICIES["lwl"])
            blind = bool(loop.plan.recent and loop.plan.recent.useless_estimates)
            found = self._on_recipe(policy, loop.estimates, loop.plan.overrun, blind)
            return found._replace(learned=run.learned)
        if ignores_sizes(policy):
            return self._on_recipe(policy, self._tagged.sizes)
        if not borrows_estimates(policy):
            return self._learn(policy)[1]
        loop, run = self._learn(policy.fallback)
        return self._on_recipe(policy, loop.estimates, loop.plan.overrun)._replace(learned=run.learned)

    def with_exact_tags(self, policy: Policy) -> Run:
        """Thresholds are still learned, so that only the estimates differ."""
        if ignores_sizes(policy) or borrows_estimates(policy) or not self._workload._kind.is_the_papers:
            return self._on_recipe(policy, self._tagged.sizes)
        loop = self._new_loop(policy)
        return Run(loop.responses(self._tagged), loop.plan.thresholds or Thresholds())

    def _new_loop(self, policy: Policy) -> LearningLoop:
        """It knows only the paper's workers, so for others it gets as many as can do the same work."""
        workload = self._workload
        if workload._kind.is_the_papers:
            return LearningLoop(policy, workload._setting.speeds, workload.max_wait)
        return LearningLoop(policy, [1.0] * math.ceil(workload._capacity), workload.max_wait)

    def _learn(self, policy: Policy) -> tuple[LearningLoop, Run]:
        if policy.name not in self._loops:
            loop, sizes = self._new_loop(policy), self._tagged.sizes
            jobs = self._tagged._replace(estimates=np.full(len(sizes), np.nan))
            responses = loop.responses(jobs, self._readings.each)
            run = Run(responses, loop.plan.thresholds or Thresholds(), _learned(loop, sizes))
            self._loops[policy.name] = loop, run
        return self._loops[policy.name]

    def _on_recipe(self, policy: Policy, estimates: Floats, overrun: float = 0.0, blind: bool = False) -> Run:
        workload, settled = self._workload, slice(len(estimates) // 2, None)
        gain = delay_in_order(self._tagged.sizes[settled], estimates[settled])
        setting = replace(workload._setting_for(policy, gain), overrun=overrun)
        acting = policy.when_blind if blind else policy
        thresholds = acting.recipe(replace(workload._traffic_in(setting), sizes=Empirical(estimates)))
        sample = Sample(self._tagged._replace(estimates=estimates), setting)
        return Run(sample.responses(acting, thresholds), thresholds, members=setting.members)


def _learned(loop: LearningLoop, sizes: Floats) -> Learned | None:
    kept = loop.learner.window.since(0)["predicted"]
    numbers = np.flatnonzero(kept) + len(sizes) - len(kept)
    if not len(numbers):
        return None
    model = loop.plan.model
    correlation = measure(loop.estimates[numbers], sizes[numbers]).correlation
    return Learned(
        int(numbers[0]) + 1, len(numbers), correlation, model.trees.shares if model and model.in_use else {}
    )
