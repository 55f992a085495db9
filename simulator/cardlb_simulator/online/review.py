"""Looks for better thresholds on the earlier recent jobs, and judges them on the later ones."""

import numpy as np

from cardlb import Empirical, Thresholds
from cardlb.learning.learner import Choice, Recent
from cardlb.policies import POLICIES
from cardlb.recipes import Traffic
from cardlb_simulator.search import Sample, search
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting

_FITTED_SHARE = 0.6
_LEAST_JOBS = 30_000  # shorter samples are repeated up to this, or the search would fit their accidents
_SIMULATIONS = 150
_MARGIN = 0.015  # a smaller predicted gain is within the noise, and not worth a change
_NEARLY_EXACT = 0.03


def as_sample(recent: Recent, max_wait: float = np.inf) -> Sample:
    # Estimates this close may stand for the sizes, which lets the fast model run.
    exact = (
        recent.overrun < _NEARLY_EXACT
        and abs(recent.estimates.sum() / recent.sizes.sum() - 1) < _NEARLY_EXACT
    )
    draws = np.random.default_rng(0).random(len(recent.gaps))
    jobs = Jobs(recent.gaps, recent.estimates if exact else recent.sizes, recent.estimates, draws)
    overrun = 0.0 if exact else max(recent.overrun, _NEARLY_EXACT)
    return Sample(Jobs._make(map(np.ascontiguousarray, jobs)), Setting(recent.speeds, overrun, max_wait))


def load_of(jobs: Jobs, speeds: tuple[float, ...]) -> float:
    return float(jobs.sizes.sum() / jobs.gaps.sum() / sum(speeds))


def review(recent: Recent) -> Choice | None:
    """A choice that beats both the present one and the policy's fallback, or None to change nothing."""
    policy, whole = POLICIES[recent.policy], as_sample(recent)
    middle = int(_FITTED_SHARE * len(recent.gaps))
    earlier, later = whole.jobs.part(0, middle), whole.jobs.part(middle)
    if not all(part.gaps.any() and part.sizes.any() and part.estimates.any() for part in (earlier, later)):
        return None
    load = min(load_of(whole.jobs, recent.speeds), 0.97)
    traffic = Traffic(Empirical(earlier.estimates), load, recent.speeds)

    fitted = Sample(_repeated(earlier, load, recent.speeds), whole.setting)
    budget = max(int(_SIMULATIONS / (1 + len(recent.speeds) / 100)), 20)
    tuned = Choice("tuned", search(policy, fitted, traffic, budget, recent.choice.shape))
    # The later jobs as they came, and repeated: a change must win on both.
    judges = Sample(later, whole.setting), Sample(_repeated(later, load, recent.speeds), whole.setting)

    def scores(choice: Choice) -> tuple[float, ...]:
        thresholds = choice.thresholds(policy.name, traffic)
        acting = policy if thresholds else policy.fallback
        return tuple(judge.score(acting, thresholds or Thresholds()) for judge in judges)

    def gain(new: tuple[float, ...], old: tuple[float, ...]) -> float:
        return min(1 - after / before for after, before in zip(new, old, strict=True))

    present, fallback, found = scores(recent.choice), scores(Choice("fallback")), scores(tuned)
    if min(gain(found, present), gain(found, fallback)) > _MARGIN:
        return tuned._replace(gain=gain(found, present))
    if gain(fallback, present) > 0:
        return Choice("fallback", gain=gain(fallback, present))
    return None


def _repeated(jobs: Jobs, load: float, speeds: tuple[float, ...]) -> Jobs:
    """The same arrivals again and again, bursts and all, with the jobs shuffled and time scaled to `load`."""
    rng, count = np.random.default_rng(1), len(jobs.gaps)
    rounds = -(-_LEAST_JOBS // count)
    order = np.concatenate([np.arange(count), *(rng.permutation(count) for _ in range(rounds - 1))])
    gaps = np.tile(jobs.gaps, rounds) * (load_of(jobs, speeds) / load)
    return Jobs(gaps, jobs.sizes[order], jobs.estimates[order], rng.random(len(order)))
