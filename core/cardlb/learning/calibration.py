"""What served jobs tell about sizes and speeds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import Literal

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.curve import Accuracy, Curve, fit_curve, measure, proportion
from cardlb.learning.window import Rows

MOST_ROUTES = 1000
NO_BACKEND = -1  # in place of the backend of a job whose time says nothing of that backend's speed
_LEAST_JOBS = 8
_CLEAR_DIFFERENCE = 0.07  # in the logarithm of a speed
_MOMENT_JOBS = 20  # so many in a row, or four for each backend, are taken to have met the same conditions
_SHORTEST_COLD, _LEAST_LEFT = 0.5, 0.03  # shares of what a cold start is thought to take
_COLD_HIDES_SPEED = 0.3  # of a job's time. Past it, any error in that cost would pass for a speed
_FAMILY_SHIFT = 32  # a route's kind holds a hash of its first segment above this bit

# How far the user's settings bind the meaning of a tag. Thresholds pinned in "seconds" need tags that are
# seconds to stay exactly as sent, and thresholds pinned in "tags" need estimates in proportion to them.
Binding = Literal["free", "seconds", "tags"]


def route_kind(family_hash: int, route_hash: int) -> int:
    return -1 - ((family_hash & 0xFFFFFF) << _FAMILY_SHIFT | route_hash)


@dataclass(frozen=True)
class Calibration:
    unlearned: Curve = field(default_factory=Curve)  # for tags of a kind that has no curve
    curves: Mapping[int, Curve] = field(default_factory=dict)
    routes: Mapping[int, float] = field(default_factory=dict)
    families: Mapping[int, float] = field(default_factory=dict)
    untagged: float = 1.0  # for a route that has not been seen
    speeds: Mapping[int, float] = field(default_factory=dict)  # by backend; 1 if absent
    accuracy: Accuracy | None = None

    def seconds(self, kind: int, tag: float) -> float:
        if kind >= 0:
            return self.curves.get(kind, self.unlearned).seconds(tag)
        return self.routes.get(kind) or self.families.get(kind >> _FAMILY_SHIFT, self.untagged)

    def all_seconds(self, kinds: Rows, tags: Floats) -> Floats:
        estimates = np.empty(len(kinds))
        for kind in np.flatnonzero(np.bincount(kinds[kinds >= 0])).tolist():
            estimates[kinds == kind] = self.curves.get(kind, self.unlearned).all_seconds(tags[kinds == kind])
        routes, places = np.unique(kinds[kinds < 0], return_inverse=True)
        estimates[kinds < 0] = np.array([self.seconds(kind, 0) for kind in routes.tolist()])[places]
        return estimates

    def estimates(self, rows: Rows) -> Floats:
        return np.where(rows["predicted"] > 0, rows["predicted"], self.all_seconds(rows["kind"], rows["tag"]))

    def work(self, rows: Rows) -> Floats:
        """The time that each job would have taken at speed 1; NaN for one that was not served."""
        work: Floats = rows["seconds"].copy()
        for backend, speed in self.speeds.items():
            work[rows["backend"] == backend] *= speed
        return work

    def when_warm(self, rows: Rows) -> Rows:
        """The same jobs, with the times that they would have taken with no cold start."""
        if not rows["cold"].any():
            return rows
        work, cold, warm = self.work(rows), rows["cold"], rows.copy()
        # One that took far less than a cold start had none. What is left of the others is never quite zero.
        left = np.where(work < _SHORTEST_COLD * cold, work, np.maximum(work - cold, _LEAST_LEFT * cold))
        warm["seconds"] *= left / np.maximum(work, 1e-300)
        unsure = cold > _COLD_HIDES_SPEED * work
        warm["seconds"][unsure], warm["backend"][unsure] = left[unsure], NO_BACKEND
        return warm


def calibrate(
    served: Rows, before: Calibration, set_speeds: Mapping[int, float], unit: float | None, binding: Binding
) -> Calibration:
    """Sizes and speeds each depend on the other, so they are fitted in turn."""
    found = Calibration(Curve(scale=unit or 1.0), speeds={**before.speeds, **set_speeds})
    if not len(served):
        return found
    shows_speed = served["backend"] != NO_BACKEND
    timed = served[shows_speed]
    for _ in range(4):
        found = _fit_sizes(served, found, None if unit else binding)
        estimates = found.estimates(served)
        speeds, used = _fit_speeds(timed, estimates[shows_speed], set_speeds), found.speeds
        found = replace(found, speeds=speeds)
        if all(abs(math.log(speeds.get(b, 1) / used.get(b, 1))) < 0.02 for b in {*speeds, *used}):
            break
    return replace(found, accuracy=measure(estimates, found.work(served)))


def _fit_sizes(served: Rows, known: Calibration, binding: Binding | None) -> Calibration:
    kinds, work = served["kind"], known.work(served)
    curves = {
        kind: _bound_curve(served["tag"][kinds == kind], work[kinds == kind], binding)
        for kind in np.flatnonzero(np.bincount(kinds[kinds >= 0]) >= _LEAST_JOBS).tolist()
        if binding
    }
    untagged = kinds < 0
    return replace(
        known,
        curves=curves,
        routes=_means(kinds[untagged], work[untagged]),
        families=_means(kinds[untagged] >> _FAMILY_SHIFT, work[untagged]),
        untagged=float(work[untagged].mean() if untagged.sum() >= _LEAST_JOBS else work.mean()),
    )


def _bound_curve(tags: Floats, work: Floats, binding: Binding) -> Curve:
    if binding == "tags":
        return Curve(scale=proportion(tags, work))
    curve = fit_curve(tags, work)
    if binding == "seconds":
        predicts = measure(curve.all_seconds(tags), work).correlation > 0.5
        return curve if predicts and not 0.8 < proportion(tags, work) < 1.25 else Curve()
    return curve


def _means(keys: Rows, work: Floats) -> dict[int, float]:
    """Of the most frequent keys that have two jobs or more."""
    distinct, places, counts = np.unique(keys, return_inverse=True, return_counts=True)
    kept = np.argsort(-counts)[: min(MOST_ROUTES, int(np.sum(counts >= 2)))]
    return dict(
        zip(distinct[kept].tolist(), (np.bincount(places, work) / counts)[kept].tolist(), strict=True)
    )


def _fit_speeds(served: Rows, estimates: Floats, set_speeds: Mapping[int, float]) -> dict[int, float]:
    """A backend keeps speed 1 until it is clearly faster or slower than the middle one."""
    if not len(served):
        return dict(set_speeds)
    backends, places = np.unique(served["backend"], return_inverse=True)
    paces = np.clip(np.log((estimates + 1e-12) / (served["seconds"] + 1e-12)), -10, 10)
    # A small job's time is mostly fixed cost, which says little about speed.
    weights = np.minimum(estimates, 4 * served["seconds"].mean()) + 1e-12
    total = np.bincount(places, weights)
    means = np.bincount(places, weights * paces) / total
    spread = math.sqrt(np.sum(weights * (paces - means[places]) ** 2) / total.sum())
    # Swings that all backends share must not pass for a difference. Where they make none, all jobs count.
    fair = _without_common_swings(paces, weights, places)
    if np.ptp(fair - means) > _CLEAR_DIFFERENCE:
        means = fair
    evidence = total**2 / np.bincount(places, weights**2)  # the number of equal jobs that weigh as much

    seen = {b: (m, n) for b, m, n in zip(backends.tolist(), means, evidence, strict=True) if n >= _LEAST_JOBS}
    anchors = [(mean - math.log(set_speeds[b]), jobs) for b, (mean, jobs) in seen.items() if b in set_speeds]
    speeds = {}
    if seen:
        middle, middle_jobs = median_low(anchors or seen.values())
        for backend, (mean, jobs) in seen.items():
            if abs(mean - middle) > max(
                _CLEAR_DIFFERENCE, 4 * spread * math.sqrt(1 / jobs + 1 / middle_jobs)
            ):
                speeds[backend] = min(max(round(math.exp(mean - middle), 2), 0.05), 20)
    return speeds | dict(set_speeds)


def _without_common_swings(paces: Floats, weights: Floats, places: Rows) -> Floats:
    """Each backend's mean pace beside the others' at the same moments.

    A backend that gets jobs only when the pool is busy, as it is in a slow spell, would else look slow.
    """
    total = np.bincount(places, weights)
    moments = np.arange(len(paces)) // max(_MOMENT_JOBS, 4 * len(total))
    moment_total, means = np.bincount(moments, weights), np.zeros(len(total))
    for _ in range(10):
        swings = np.bincount(moments, weights * (paces - means[places])) / moment_total
        before, means = means, np.bincount(places, weights * (paces - swings[moments])) / total
        if np.abs(means - before).max() < 0.005:
            break
    return np.asarray(means)
