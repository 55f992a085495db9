"""Keeps the jobs to learn from and the trees that are in force, and says when to fit new ones."""

from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from cardlb.learning.calibration import Calibration
from cardlb.learning.set_aside import RECOVERY_JOBS, SetAside
from cardlb.learning.trials import (
    LATEST_TRIAL_JOBS,
    NEARLY_EXACT,
    TRIAL_JOBS,
    Model,
    Report,
    Trial,
    Trust,
    earned_trust,
    has_turned,
    log_errors,
    report_on,
    unexplained,
)
from cardlb.prediction.features import Features
from cardlb.prediction.trees import TrainingSet, Trees

__all__ = ["MOST_EXAMPLES", "Example", "Model", "Report", "Trainer", "Trial", "Trust"]

MOST_EXAMPLES = 4000
_FIRST_FIT_JOBS = 16
_HALF_LIFE_JOBS = 1500
# Between two fits the jobs grow by the first of these over the unexplained share, within the other two.
_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 0.15, 0.2, 3.0
_MOST_JOBS_BETWEEN_FITS, _MOST_JOBS_WHEN_WORSE = 5000, 400
_JUDGED_JOBS = 100  # fewer do not tell the unexplained share
_WORSE = 0.15  # a rise in that share which shows that there is something new to learn
_LITTLE_LEFT = 0.25
_JOBS_A_FEATURE = 30  # with so many for each that the trees read, what they leave is noise


class Example(NamedTuple):
    features: Features
    kind: int
    tag: float
    seconds: float  # at speed 1
    number: int = -1  # of the job, unless it comes from saved state


class Trainer:
    def __init__(self) -> None:
        self.examples: deque[Example] = deque(maxlen=MOST_EXAMPLES)
        self.report: Report | None = None
        self.trials: tuple[deque[Trial], ...] = deque(maxlen=TRIAL_JOBS), deque(maxlen=TRIAL_JOBS)
        self.count = 0  # of all examples ever
        self._newest: Model | None = None  # the one whose trials those are
        self._aside: SetAside | None = None
        self._learning_since = 0  # the first example that fits may use
        self._unexplained = self._least_unexplained = 1.0  # the second is since the last fit
        self._tried_upto = self._offered_at = self._unjudged = 0
        self._misread = 0  # examples that the last fit was given with a time that was far off

    @property
    def model(self) -> Model | None:
        """Trees that are set aside go on serving while they are of any use, and until others are."""
        if self._aside and self._aside.helps and not (self._newest and self._newest.in_use):
            return self._aside.model
        return self._newest

    @property
    def steady(self) -> bool:
        """There is so little left to learn, or so little hope, that a sample of the jobs will do."""
        if self._aside:
            return False
        known, model = self.count - self._learning_since, self._newest
        if model is None or not model.in_use:
            return known >= MOST_EXAMPLES
        learned = self._unexplained <= _LITTLE_LEFT or known >= _JOBS_A_FEATURE * len(model.trees.columns)
        return learned and known >= 2 * _JUDGED_JOBS and not self._got_worse

    def observe(self, examples: Iterable[Example], calibration: Calibration) -> None:
        for example in examples:
            self.examples.append(example)
            self.count += 1
            if aside := self._aside:
                aside.add(_trial(aside.model, example, calibration), example.kind >= 0)
        if (aside := self._aside) and aside.judge():
            self._take_back(aside)
        elif aside and self.count - aside.since > MOST_EXAMPLES:
            self._aside = None
        self._try(calibration)

    def revise(self, seconds: Mapping[int, float]) -> None:
        """The times of these jobs, by their numbers, had been misread. If they are many, a fit is due."""
        before = list(self.examples)
        after = [
            each._replace(seconds=seconds[each.number]) if each.number in seconds else each for each in before
        ]
        self.examples = deque(after, maxlen=MOST_EXAMPLES)
        pairs = zip(before, after, strict=True)
        self._misread += sum(abs(old.seconds - new.seconds) > new.seconds / 4 for old, new in pairs)

    def resume(self, examples: list[Example], model: Model | None) -> None:
        """From saved state, with `trials` filled in."""
        self.examples.extend(examples)
        self._newest, self.count, self._tried_upto = model, len(examples), len(examples)
        if model:
            self._offered_at, self.report = self.count, report_on(self.trials, model)

    def due(self, calibration: Calibration) -> TrainingSet | None:
        """What to fit now, if anything. It then counts as fitted, whatever comes of it."""
        count = min(self.count - self._learning_since, len(self.examples))
        if (
            count < _FIRST_FIT_JOBS
            or self.count - self._offered_at + self._misread < self._jobs_between_fits()
        ):
            return None
        self._offered_at, self._least_unexplained, self._misread = self.count, self._unexplained, 0
        features, kinds, tags, seconds, _ = zip(*list(self.examples)[-count:], strict=True)
        work, tagged = np.array(seconds) + 1e-9, np.array(kinds) >= 0
        baselines = calibration.all_seconds(np.array(kinds), np.array(tags)) + 1e-9
        useful = np.zeros(count, bool)
        for group in (tagged, ~tagged):
            if group.any() and log_errors(work[group], baselines[group]).std() > NEARLY_EXACT:
                useful |= group
        kept = [features[index] for index in np.flatnonzero(useful)]
        if len(kept) < _FIRST_FIT_JOBS or all(np.array_equal(each, kept[0]) for each in kept):
            return None
        weights = 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE_JOBS)
        return TrainingSet(kept, work[useful], baselines[useful], weights[useful], self.count)

    def adopt(self, trees: Trees, upto: int, calibration: Calibration) -> None:
        """New trees take over the record of those before them, and go on trial at once."""
        if upto < self._offered_at:  # while they were fitted, the jobs behind them were set aside or dropped
            return
        self._newest = Model(trees, self._newest.trust if self._newest else (None, None))
        self._tried_upto, self._offered_at = max(self._tried_upto, upto), upto
        self._try(calibration)

    @property
    def _got_worse(self) -> bool:
        return self._unexplained > self._least_unexplained + _WORSE

    def _jobs_between_fits(self) -> float:
        known = max(self._offered_at - self._learning_since, 0)
        soonest = max(_LEAST_GROWTH * known, _FIRST_FIT_JOBS // 2)
        if not (self._newest and self._newest.in_use):
            return min(soonest * (3 if known > TRIAL_JOBS else 1), 3 * _MOST_JOBS_WHEN_WORSE)
        if self._got_worse:
            return min(soonest, _MOST_JOBS_WHEN_WORSE)
        growth = min(_GROWTH / (self._unexplained + 1e-9), _MOST_GROWTH)
        return min(max(growth * known, soonest), _MOST_JOBS_BETWEEN_FITS)

    def _try(self, calibration: Calibration) -> None:
        if self._newest is None:
            return
        fresh = min(self.count - self._tried_upto, len(self.examples), TRIAL_JOBS)
        for index in range(-fresh, 0):
            example = self.examples[index]
            self.trials[example.kind >= 0].append(_trial(self._newest, example, calibration))
        self._tried_upto, self._unjudged = self.count, self._unjudged + fresh
        if self._unjudged >= max(sum(map(len, self.trials)) // 20, 1):
            self._judge(self._newest)

    def _judge(self, before: Model) -> None:
        groups = [list(trials) for trials in self.trials]
        untagged, tagged = (earned_trust(groups[group], bool(before.trust[group]), group) for group in (0, 1))
        self._unjudged, self._newest = 0, Model(before.trees, (untagged, tagged))
        self.report = report_on(groups, self._newest) or self.report
        judged = [each for each, trust in zip(groups, self._newest.trust, strict=True) if trust]
        shares = (unexplained(each[-2 * _JUDGED_JOBS :]) for each in judged if len(each) >= _JUDGED_JOBS)
        self._unexplained = max(shares, default=1.0)
        self._least_unexplained = min(self._least_unexplained, self._unexplained)
        if before.in_use and not self._newest.in_use and any(map(has_turned, groups)):
            self._set_aside(before, groups)

    def _set_aside(self, model: Model, groups: list[list[Trial]]) -> None:
        """What the older jobs taught does not hold now. It may again, so nothing is dropped."""
        if self._aside is None or max(map(len, groups)) == TRIAL_JOBS:
            since = self.count - LATEST_TRIAL_JOBS
            self._aside = SetAside(model, groups, since, self._learning_since)
        self._newest, self._learning_since = None, self.count - LATEST_TRIAL_JOBS // 2
        self._offered_at, self._unexplained, self._least_unexplained = self.count, 1.0, 1.0
        for trials in self.trials:
            trials.clear()

    def _take_back(self, aside: SetAside) -> None:
        """The spell is over. Its jobs would only mislead the next fit."""
        examples = list(self.examples)
        del examples[aside.since - self.count : -RECOVERY_JOBS]
        dropped, self.examples = len(self.examples) - len(examples), deque(examples, maxlen=MOST_EXAMPLES)
        self._newest, self._learning_since, self._aside = aside.model, aside.learning_since + dropped, None
        self._tried_upto = self._offered_at = self.count
        self.trials = tuple(deque(trials, maxlen=TRIAL_JOBS) for trials in aside.record)
        self._judge(aside.model)


def _trial(model: Model, example: Example, calibration: Calibration) -> Trial:
    baseline = calibration.seconds(example.kind, example.tag) + 1e-9
    return Trial(baseline, model.trees.log_factor(example.features), example.seconds)
