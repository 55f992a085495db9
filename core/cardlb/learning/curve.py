"""The seconds that a tag stands for, fitted to measured service times."""

import math
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats

_POWERS = np.arange(4, 61) / 20
_TINY = 1e-12
_LARGEST_TAG = 1e90  # so that its cube is still finite
_FEW, _ENOUGH_FOR_POWER = 30, 100


class Curve(NamedTuple):
    """seconds = fixed + scale · tag^power: the mean time of the jobs with that tag.

    Noisy tags give a power below 1, since an extreme tag is then more likely wrong than right.
    """

    fixed: float = 0.0
    scale: float = 1.0
    power: float = 1.0

    def seconds(self, tag: float) -> float:
        return self.fixed + self.scale * math.pow(_LARGEST_TAG if tag > _LARGEST_TAG else tag, self.power)

    def all_seconds(self, tags: Floats) -> Floats:
        tags = np.minimum(tags, _LARGEST_TAG)
        return self.fixed + self.scale * (tags if self.power == 1 else tags**self.power)


class Accuracy(NamedTuple):
    correlation: float  # of the logarithms of estimate and service time
    typical_error: float  # the factor within which half of the estimates fall
    overrun: float  # see ledger.work_left

    @property
    def useless(self) -> bool:
        return self.correlation < 0.3 and self.overrun > 0.5


def fit_curve(tags: Floats, seconds: Floats) -> Curve:
    """Tags that say nothing about the time give a flat curve, at the mean."""
    mean = float(seconds.mean())
    logs = np.log2(np.clip(tags, _TINY, _LARGEST_TAG))
    if not tags.any():
        return Curve(mean, 0.0)
    if len(tags) < _FEW or np.ptp(logs) < 0.1:
        # Too little to tell a slope, and a fixed cost may be most of what has been seen.
        scale = proportion(tags, seconds)
        return Curve() if len(tags) < _FEW and 1 / 3 < scale < 3 else Curve(scale=scale)
    low, high = np.quantile(logs, [0.002, 0.998], method="nearest")
    strength = _correlation(np.clip(logs, low - 10, min(high, np.median(logs) + 40)), np.log(seconds + _TINY))
    if strength < max(0.1, 2.5 / math.sqrt(len(tags))):
        return Curve(mean, 0.0)
    return _fit_bins(tags, seconds, logs)


def proportion(tags: Floats, seconds: Floats) -> float:
    """Seconds for a tag of 1, leaving out tags that are absurd beside their own time."""
    ratios = tags / (seconds + _TINY)
    if not tags.any():
        return 1.0
    sane = ratios <= 1e4 * np.quantile(ratios[tags > 0], 0.75, method="lower")
    return max(float(seconds[sane].sum() / tags[sane].sum()), 1e-100)


def measure(estimates: Floats, seconds: Floats) -> Accuracy:
    logs = np.log(estimates + _TINY), np.log(seconds + _TINY)
    late = seconds > estimates
    # Weighted by size: a tiny job that takes thrice its estimate holds nobody up.
    overrun = float((seconds - estimates)[late].sum() / max(estimates[late].sum(), _TINY))
    return Accuracy(_correlation(*logs), math.exp(np.median(np.abs(logs[0] - logs[1]))), min(overrun, 2.0))


def _correlation(first: Floats, second: Floats) -> float:
    first, second = first - first.mean(), second - second.mean()
    spread = math.sqrt(np.sum(first**2) * np.sum(second**2))
    return float(np.sum(first * second) / spread) if spread > 1e-9 else 0.0


def _fit_bins(tags: Floats, seconds: Floats, logs: Floats) -> Curve:
    """Gamma regression on half octaves of tags, for all powers at once. Errors count relative to size."""
    bins = ((logs - logs.min()) * 2).astype(np.int64)
    counts = np.bincount(bins)
    seen = counts > 0
    usual = max(float(np.median(tags[tags > 0])), _TINY)
    x = np.bincount(bins, np.minimum(tags, 1e15 * usual) / usual)[seen] / counts[seen]
    y = np.bincount(bins, seconds)[seen] / counts[seen] + _TINY
    # The rare large jobs carry the load, so they weigh more than their number.
    votes = counts[seen] * np.sqrt(np.minimum(y / seconds.mean(), 100) + 0.01)

    powers = _POWERS if len(tags) >= _ENOUGH_FOR_POWER else np.ones(1)
    terms = x ** powers[:, None]
    fitted = terms * np.median(seconds) + y.min()
    for _ in range(10):
        weights = votes / fitted**2
        w, wx, wy, wxx, wxy = ((weights * each).sum(axis=1) for each in (1, terms, y, terms**2, terms * y))
        fixed = np.clip((wxx * wy - wx * wxy) / np.maximum(w * wxx - wx**2, 1e-300), 0, wy / w)
        scale = np.maximum((wxy - fixed * wx) / wxx, 0)
        fitted = fixed[:, None] + scale[:, None] * terms + _TINY
    # The cap keeps one absurd tag from bending the curve, and the last term settles ties for a line.
    misfit = (votes * np.minimum(y / fitted - np.log(y / fitted) - 1, 5)).sum(axis=1)
    best = int(np.argmin(misfit + 0.5 * np.abs(np.log(powers))))
    return Curve(float(fixed[best]), float(scale[best] / usual ** powers[best]), float(powers[best]))
