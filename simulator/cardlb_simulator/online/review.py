"""Looks for better thresholds on the earlier recent jobs, and judges them on the later ones."""

import math
from dataclasses import replace

import numpy as np

from cardlb import Empirical, Thresholds
from cardlb.backlog import Congestion
from cardlb.learning.demand import as_far_as_seen
from cardlb.learning.plan import Choice, Recent
from cardlb.policies import POLICIES
from cardlb.recipes import Traffic
from cardlb_simulator.search import Sample, search
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting

_FITTED_SHARE = 0.6
_LEAST_JOBS, _MOST_JOBS = 30_000, 600_000  # a sample is repeated to a length between these
_SIMULATIONS = 150
_MARGIN = 0.015  # a smaller predicted gain is within the noise, and not worth a change
_NEARLY_EXACT = 0.03
_TAIL_REACH = math.log(3)  # the burst that decides a tail may be worse than any so far


def as_sample(recent: Recent, max_wait: float = np.inf) -> Sample:
    # Estimates this close may stand for the sizes, which lets the fast model run.
    exact = (
        recent.overrun < _NEARLY_EXACT
        and abs(recent.estimates.sum() / recent.sizes.sum() - 1) < _NEARLY_EXACT
    )
    draws = np.random.default_rng(0).random(len(recent.gaps))
    jobs = Jobs(recent.gaps, recent.estimates if exact else recent.sizes, recent.estimates, draws)
    overrun = 0.0 if exact else max(recent.overrun, _NEARLY_EXACT)
    setting = Setting(recent.speeds, overrun, max_wait, recent.send_at_once)
    if recent.members:
        members = tuple(as_far_as_seen(member, member.allowance.most) for member in recent.members)
        setting = replace(setting.of_members(members), hop=recent.hop)
    return Sample(Jobs._make(map(np.ascontiguousarray, jobs)), setting, hop=recent.hop)


def load_of(jobs: Jobs, speeds: tuple[float, ...]) -> float:
    return float(jobs.sizes.sum() / jobs.gaps.sum() / sum(speeds))


def review(recent: Recent) -> Choice | None:
    """A choice that beats both the present one and the policy's fallback, or None to change nothing.

    A policy that guards the tail falls back on its recipe, which is safe.
    """
    policy, whole = POLICIES[recent.policy], as_sample(recent)
    middle = int(_FITTED_SHARE * len(recent.gaps))
    earlier, later = whole.jobs.part(0, middle), whole.jobs.part(middle)
    if not all(part.gaps.any() and part.sizes.any() and part.estimates.any() for part in (earlier, later)):
        return None
    if whole.never_waits(policy):
        return None
    # Thresholds for too light a load cost far more than the reverse, so the load is taken a little high.
    spread = float(np.mean(whole.jobs.sizes**2) / whole.jobs.sizes.mean() ** 2)
    load = min(
        load_of(whole.jobs, recent.speeds) * (1 + min(0.5 * math.sqrt(spread / len(recent.gaps)), 0.05)), 0.97
    )
    traffic = Traffic(
        Empirical(earlier.estimates), load, recent.speeds, hop=recent.hop, backends=len(recent.members)
    )
    if policy.guards_tail:
        # The backlog of the moment says nothing of the traffic that thresholds are sought for.
        congestion = Congestion.of(earlier.gaps, earlier.sizes, sum(recent.speeds))
        traffic = replace(traffic, congestion=congestion._replace(last_backlog=0.0))
    # A run shorter than a queue's memory rewards thresholds that let the longest line grow without end.
    length = int(min(max(20 * spread / (1 - load) ** 2, _LEAST_JOBS), _MOST_JOBS))

    # Each shuffle makes new backlogs, so p99.9 is guarded here however few jobs were recorded. Unguarded,
    # it would be given away for the last per cent of the mean.
    fitted = replace(whole, jobs=repeated(earlier, length, load, recent.speeds))
    budget = max(int(_SIMULATIONS / (1 + len(recent.speeds) / 100)), 20)
    reach, safe = (_TAIL_REACH, Choice("recipe")) if policy.guards_tail else (math.inf, Choice("fallback"))
    tuned = Choice("tuned", search(policy, fitted, traffic, budget, recent.choice.shape, reach=reach))

    def scores(jobs: Jobs, *choices: Choice) -> list[float]:
        judge, found = (
            replace(whole, jobs=jobs).for_policy(policy, traffic),
            [choice.thresholds(policy.name, traffic) for choice in choices],
        )
        return [judge.score(policy if each else policy.fallback, each or Thresholds()) for each in found]

    choices = recent.choice, safe, tuned
    present, fallback, new = scores(repeated(later, length, load, recent.speeds), *choices)
    # Repeating shuffles the sizes, so against the fallback the later jobs count as they really came, too.
    present_once, fallback_once, new_once = scores(later, *choices)
    if max(new / present, new / fallback, new_once / fallback_once) < 1 - _MARGIN:
        return tuned._replace(gain=1 - new / present)
    if fallback < present and fallback_once < present_once:
        return safe._replace(gain=1 - fallback / present)
    return None


def repeated(jobs: Jobs, length: int, load: float, speeds: tuple[float, ...]) -> Jobs:
    """The same arrivals again and again, bursts and all, with the jobs shuffled and time scaled to `load`."""
    rng, count = np.random.default_rng(1), len(jobs.gaps)
    rounds = math.ceil(length / count)
    order = np.concatenate([np.arange(count), *(rng.permutation(count) for _ in range(rounds - 1))])
    gaps = np.tile(jobs.gaps, rounds) * (load_of(jobs, speeds) / load)
    return Jobs(gaps, jobs.sizes[order], jobs.estimates[order], rng.random(len(order)))
