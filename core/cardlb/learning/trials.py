"""Judges trees on jobs that they have not seen: whether to use them, and how far."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.curve import Accuracy, measure
from cardlb.prediction.features import Features
from cardlb.prediction.trees import Trees

TRIAL_JOBS, _LEAST_TRIAL_JOBS, LATEST_TRIAL_JOBS = 400, 20, 60
# In standard errors. The first is high because the trial is judged many times, and could pass once by chance.
_SURE_TO_START, _SURE_TO_GO_ON = 3.2, 2.2
_GAIN_ON_TAGS = 0.2  # the share of a tag's error that the trees must explain before they may touch it
NEARLY_EXACT = 0.15  # an error, in logarithms, that leaves nothing worth learning
_LARGEST_LOG_FACTOR = 12.0


class Trial(NamedTuple):
    """A job, and what trees that had not seen it said."""

    baseline: float
    log_factor: float
    seconds: float


class Trust(NamedTuple):
    """The trees are taken only as far as they have proved right."""

    shrink: float
    offset: float

    def factor(self, log_factor: float) -> float:
        return math.exp(min(self.shrink * log_factor + self.offset, _LARGEST_LOG_FACTOR))


@dataclass(frozen=True, eq=False)
class Model:
    trees: Trees
    trust: tuple[Trust | None, Trust | None]  # for jobs without a tag, and with one

    @property
    def in_use(self) -> bool:
        return any(self.trust)

    def predict(self, features: Features, kind: int, baseline: float) -> float:
        """Seconds, or 0 if the baseline is to stand."""
        trust = self.trust[kind >= 0]
        return baseline * trust.factor(self.trees.log_factor(features)) if trust else 0.0


class Report(NamedTuple):
    """Of the latest trials."""

    predicted: Accuracy
    baseline: Accuracy
    pairs: list[tuple[float, float]]  # predicted and measured seconds


def log_errors(seconds: Floats, estimates: Floats) -> Floats:
    """In logarithms, but blunted for jobs so short that they hold nobody up."""
    floor = 0.1 * float(np.median(estimates)) + 1e-9
    return np.log((seconds + floor) / (estimates + floor))


def correlation_of(trials: list[Trial]) -> float:
    baselines, log_factors, seconds = np.array(trials).T
    errors = log_errors(seconds, baselines)
    return (
        float(np.corrcoef(log_factors, errors)[0, 1]) if min(log_factors.std(), errors.std()) > 1e-6 else 0.0
    )


def strength(trials: list[Trial]) -> float:
    """Their correlation, on Fisher's scale, where its standard error is 1/√n."""
    return math.atanh(0.999 * correlation_of(trials))


def unexplained(trials: list[Trial]) -> float:
    """The share of the baseline's errors that the trees leave.

    Each job is compared with the one before, so that a machine whose speed swings does not count.
    """
    baselines, log_factors, seconds = np.array(trials).T
    errors = np.log((seconds + 0.1 * np.median(seconds) + 1e-9) / baselines)
    steps = np.diff(log_factors), np.diff(errors)
    if min(each.std() for each in steps) < 1e-6:
        return 1.0
    return 1 - max(float(np.corrcoef(*steps)[0, 1]), 0.0) ** 2


def has_turned(trials: Iterable[Trial]) -> bool:
    """The latest jobs are far worse predicted than those before them."""
    earlier, latest = (listed := list(trials))[:-LATEST_TRIAL_JOBS], listed[-LATEST_TRIAL_JOBS:]
    if len(earlier) < LATEST_TRIAL_JOBS:
        return False
    before, now = strength(earlier), strength(latest)
    return now < before / 3 and before - now > 3.5 * math.sqrt(1 / len(earlier) + 1 / len(latest))


def earned_trust(trials: list[Trial], in_use: bool, tagged: int) -> Trust | None:
    if len(trials) < _LEAST_TRIAL_JOBS or has_turned(trials):
        return None
    correlation = correlation_of(trials)
    sure = math.atanh(0.999 * correlation) * math.sqrt(len(trials) - 3)
    if sure < (_SURE_TO_GO_ON if in_use else _SURE_TO_START) or (tagged and correlation**2 < _GAIN_ON_TAGS):
        return None
    baselines, log_factors, seconds = np.array(trials).T
    if tagged and log_errors(seconds, baselines).std() < NEARLY_EXACT:
        return None
    slope = np.polyfit(log_factors, np.log((seconds + 1e-9) / baselines).clip(-8, 8), 1)[0]
    shrink = float(np.clip(slope, 0.1, 1))
    # The ledger adds estimates up, so it is their sum that must be right.
    predicted = baselines * np.exp(shrink * log_factors)
    return Trust(shrink, math.log((seconds.sum() + 1e-9) / predicted.sum()))


def report_on(groups: Sequence[Iterable[Trial]], model: Model) -> Report | None:
    rows = [
        (baseline * (trust or Trust(1, 0)).factor(log_factor), baseline, seconds)
        for trials, trust in zip(groups, model.trust, strict=True)
        if trust or not model.in_use
        for baseline, log_factor, seconds in trials
    ]
    if len(rows) < _LEAST_TRIAL_JOBS:
        return None
    predicted, baselines, seconds = np.array(rows).T
    pairs = list(zip(predicted[-200:].tolist(), seconds[-200:].tolist(), strict=True))
    return Report(measure(predicted, seconds), measure(baselines, seconds), pairs)
