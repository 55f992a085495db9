"""Keeps the jobs to learn from, says when to fit, and judges the trees on jobs that they have not seen."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.calibration import Calibration
from cardlb.learning.curve import Accuracy, measure
from cardlb.prediction.features import Features
from cardlb.prediction.trees import TrainingSet, Trees

MOST_EXAMPLES = 4000
_FIRST_FIT_JOBS = 16
_MOST_JOBS_BETWEEN_FITS = 400
_HALF_LIFE_JOBS = 1500
_TRIAL_JOBS, _LEAST_TRIAL_JOBS, _LATEST_TRIAL_JOBS = 400, 20, 60
# In standard errors. The first is high because the trial is judged many times, and could pass once by chance.
_SURE_TO_START, _SURE_TO_GO_ON = 3.2, 2.2
_GAIN_ON_TAGS = 0.2  # the share of a tag's error that the trees must explain before they may touch it
_NEARLY_EXACT = 0.15  # an error, in logarithms, that leaves nothing worth learning
_LARGEST_LOG_FACTOR = 12.0


class Example(NamedTuple):
    features: Features
    kind: int
    tag: float
    seconds: float  # at speed 1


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


class Trainer:
    def __init__(self) -> None:
        self.examples: deque[Example] = deque(maxlen=MOST_EXAMPLES)
        self.model: Model | None = None
        self.report: Report | None = None
        self.trials: tuple[deque[Trial], ...] = deque(maxlen=_TRIAL_JOBS), deque(maxlen=_TRIAL_JOBS)
        self.count = 0  # of all examples ever
        self._tried_upto = self._offered_at = self._unjudged = 0

    def observe(self, examples: Iterable[Example], calibration: Calibration) -> None:
        for example in examples:
            self.examples.append(example)
            self.count += 1
        self._try(calibration)

    def resume(self, examples: list[Example], model: Model | None) -> None:
        """From saved state, with `trials` filled in."""
        self.examples.extend(examples)
        self.model, self.count, self._tried_upto = model, len(examples), len(examples)
        if model:
            self._offered_at, self.report = self.count, _report(self.trials, model)

    def due(self, calibration: Calibration) -> TrainingSet | None:
        """What to fit now, if anything. It then counts as fitted, whatever comes of it."""
        count = len(self.examples)
        hopeless = count > _TRIAL_JOBS and not (self.model and self.model.in_use)
        wait = min(max(count // 5, _FIRST_FIT_JOBS // 2), _MOST_JOBS_BETWEEN_FITS) * (3 if hopeless else 1)
        if count < _FIRST_FIT_JOBS or self.count - self._offered_at < wait:
            return None
        self._offered_at = self.count
        features, kinds, tags, seconds = zip(*self.examples, strict=True)
        work, tagged = np.array(seconds) + 1e-9, np.array(kinds) >= 0
        baselines = calibration.all_seconds(np.array(kinds), np.array(tags)) + 1e-9
        useful = np.zeros(count, bool)
        for group in (tagged, ~tagged):
            if group.any() and _errors(work[group], baselines[group]).std() > _NEARLY_EXACT:
                useful |= group
        kept = [features[index] for index in np.flatnonzero(useful)]
        if len(kept) < _FIRST_FIT_JOBS or all(np.array_equal(each, kept[0]) for each in kept):
            return None
        weights = 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE_JOBS)
        return TrainingSet(kept, work[useful], baselines[useful], weights[useful], self.count)

    def adopt(self, trees: Trees, upto: int, calibration: Calibration) -> None:
        """New trees take over the record of those before them, and go on trial at once."""
        self.model = Model(trees, self.model.trust if self.model else (None, None))
        self._tried_upto, self._offered_at = max(self._tried_upto, upto), max(self._offered_at, upto)
        self._try(calibration)

    def _judge(self) -> None:
        assert self.model is not None
        self._unjudged, before = 0, self.model.trust
        untagged, tagged = (_trust(list(self.trials[group]), bool(before[group]), group) for group in (0, 1))
        self.model = Model(self.model.trees, (untagged, tagged))
        self.report = _report(self.trials, self.model)
        if any(before) and not self.model.in_use and any(map(_has_turned, self.trials)):
            self._start_afresh()

    def _try(self, calibration: Calibration) -> None:
        if self.model is None:
            return
        fresh = min(self.count - self._tried_upto, len(self.examples), _TRIAL_JOBS)
        for index in range(-fresh, 0):
            features, kind, tag, seconds = self.examples[index]
            trial = Trial(
                calibration.seconds(kind, tag) + 1e-9, self.model.trees.log_factor(features), seconds
            )
            self.trials[kind >= 0].append(trial)
        self._tried_upto, self._unjudged = self.count, self._unjudged + fresh
        if self._unjudged >= max(sum(map(len, self.trials)) // 20, 1):
            self._judge()

    def _start_afresh(self) -> None:
        """What the older jobs taught no longer holds."""
        latest = list(self.examples)[-_LATEST_TRIAL_JOBS // 2 :]
        self.examples = deque(latest, maxlen=MOST_EXAMPLES)
        self.model, self._offered_at = None, 0
        for trials in self.trials:
            trials.clear()


def _errors(seconds: Floats, estimates: Floats) -> Floats:
    """In logarithms, but blunted for jobs so short that they hold nobody up."""
    floor = 0.1 * float(np.median(estimates)) + 1e-9
    return np.log((seconds + floor) / (estimates + floor))


def _correlation(trials: list[Trial]) -> float:
    baselines, log_factors, seconds = np.array(trials).T
    errors = _errors(seconds, baselines)
    return (
        float(np.corrcoef(log_factors, errors)[0, 1]) if min(log_factors.std(), errors.std()) > 1e-6 else 0.0
    )


def _has_turned(trials: Iterable[Trial]) -> bool:
    """The latest jobs are far worse predicted than those before them."""
    earlier, latest = (listed := list(trials))[:-_LATEST_TRIAL_JOBS], listed[-_LATEST_TRIAL_JOBS:]
    if len(earlier) < _LATEST_TRIAL_JOBS:
        return False
    before, now = (math.atanh(0.999 * _correlation(part)) for part in (earlier, latest))
    return now < before / 3 and before - now > 3.5 * math.sqrt(1 / len(earlier) + 1 / len(latest))


def _trust(trials: list[Trial], in_use: bool, tagged: int) -> Trust | None:
    if len(trials) < _LEAST_TRIAL_JOBS or _has_turned(trials):
        return None
    correlation = _correlation(trials)
    sure = math.atanh(0.999 * correlation) * math.sqrt(len(trials) - 3)
    if sure < (_SURE_TO_GO_ON if in_use else _SURE_TO_START) or (tagged and correlation**2 < _GAIN_ON_TAGS):
        return None
    baselines, log_factors, seconds = np.array(trials).T
    if tagged and _errors(seconds, baselines).std() < _NEARLY_EXACT:
        return None
    slope = np.polyfit(log_factors, np.log((seconds + 1e-9) / baselines).clip(-8, 8), 1)[0]
    shrink = float(np.clip(slope, 0.1, 1))
    # The ledger adds estimates up, so it is their sum that must be right.
    predicted = baselines * np.exp(shrink * log_factors)
    return Trust(shrink, math.log((seconds.sum() + 1e-9) / predicted.sum()))


def _report(groups: tuple[deque[Trial], ...], model: Model) -> Report | None:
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
