"""How well each candidate for a backend's concurrency explains when its jobs ended.

A candidate turns each job's time into the work that it must have been. Under the right one, that work agrees
with the job's estimate, and has nothing to do with how busy the backend was. So the likelihood of an end is
that of the work, given the estimate, times the job's rate of progress when it ended. It needs no good
estimates to find a queue, since a job that ends before those ahead of it speaks for itself.
"""

import math

import numpy as np

from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.distributions import Floats
from cardlb.learning.concurrency.timeline import TRIP_SECONDS, Accounts, Timeline
from cardlb.learning.window import Rows

_AT_ONCE = (*range(1, 21), 24, 25, 28, 32, 33, 40, 48, 50, 64, 100, 128, 256, UNLIMITED)
_SLOWINGS = (  # cores, and the slowdown past them
    *((1, percent / 100) for percent in (0, 2, 5, 10, 15, 20, 30, 40, 50, 60, 75, 90, 100, 115, 140, 200)),
    *((cores, 1) for cores in (2, 3, 4, 6, 8, 12, 16, 32)),
)  # fmt: skip
_CORES, _SLOWDOWNS = np.array(_SLOWINGS, float).T[:, :, None]
_GRID = [
    Concurrency(at_once, cores, float(slowdown)) for at_once in _AT_ONCE for cores, slowdown in _SLOWINGS
]
_DISTINCT = np.array([each.cores < each.at_once or not each.slowdown for each in _GRID])
CANDIDATES = [each for each, distinct in zip(_GRID, _DISTINCT, strict=True) if distinct]

_FREEDOM = 15  # of Student's t, for the error of an estimate
_LOG_T_CONSTANT = (
    math.lgamma((_FREEDOM + 1) / 2) - math.lgamma(_FREEDOM / 2) - math.log(_FREEDOM * math.pi) / 2
)
_LEAST_ERROR = 0.03
_ODD_DENSITY = 0.002  # of the logarithm of the time of a job that fits no candidate, such as a cached reply
_SHORT_SECONDS, _MOST_SHORT = 20 * TRIP_SECONDS, 0.6  # by their estimates; and as a share of the jobs
_LEAST_IN_GROUP = 6
# A batch that is never small looks much like many shared cores. To hold it back would cost far more than to
# miss those cores, so each job that came on top of them counts this much against them.
_DOUBT_OF_CORES = 0.15
_HOPELESS_JOBS = 8  # a candidate is not fitted if more than these could not have ended as they did


def log_likelihoods(timeline: Timeline, jobs: Rows, estimates: Floats, judged: int) -> Floats:
    """For each of `CANDIDATES`, over the last `judged` jobs. All the jobs show how good estimates are."""
    seconds = jobs["end"] - jobs["start"]
    offset = TRIP_SECONDS + 0.01 * float(np.median(seconds))  # so that noise in tiny jobs counts for little
    odd = np.log(_ODD_DENSITY / (seconds + offset))[-judged:]
    table = np.full((len(_AT_ONCE), len(_SLOWINGS)), odd.sum())
    overtaken, groups = timeline.overtaken_by(jobs), _groups(estimates)
    for row, at_once in enumerate(_AT_ONCE):
        if at_once != UNLIMITED and np.sum(overtaken[-judged:] >= at_once) > _HOPELESS_JOBS:
            continue
        accounts = timeline.accounts(jobs, at_once, _CORES, _SLOWDOWNS)
        accounts.possible[overtaken >= at_once] = False
        usual = np.empty(accounts.alone.shape)
        for group, shows_slowing in groups:
            its = Accounts(*(each[..., group] for each in accounts))
            found = _log_densities(its, np.log(estimates[group] + offset), offset)
            usual[:, group] = found if shows_slowing else found[found[:, its.possible].sum(axis=1).argmax()]
        table[row] = np.logaddexp(usual[:, -judged:], odd).sum(axis=1)
        if at_once >= timeline.most_open:  # no job would have queued under this one, nor under the rest
            table[row:] = table[row]
            break
    beyond_cores = np.sum(timeline.open_at_start(jobs[-judged:]) > _CORES, axis=1)
    table -= _DOUBT_OF_CORES * beyond_cores * (_CORES[:, 0] > 2)
    return np.asarray(table.ravel()[_DISTINCT])


def _groups(estimates: Floats) -> list[tuple[Rows, bool]]:
    """Jobs that are fitted together, and whether they may tell one slowing from another.

    A very short job's time is mostly the trip. It shows a queue, but would speak against any slowing.
    """
    short = estimates < min(_SHORT_SECONDS, float(np.quantile(estimates, _MOST_SHORT)))
    if min(short.sum(), (~short).sum()) < _LEAST_IN_GROUP:
        return [(np.ones(len(estimates), bool), True)]
    return [(~short, True), (short, False)]


def _log_densities(accounts: Accounts, log_estimates: Floats, offset: float) -> Floats:
    """Of each job's end. Each row has its own line from estimates to work, and its own spread around it."""
    log_work, possible = np.log(accounts.alone + offset), accounts.possible
    errors = log_work
    weights = np.broadcast_to(possible + 1e-9, log_work.shape)
    for _ in range(2):
        x, y = log_estimates - _mean(log_estimates, weights), log_work - _mean(log_work, weights)
        errors = y - x * _mean(x * y, weights) / (_mean(x * x, weights) + 1e-4)
        weights = _weights(errors, _variance(errors, weights, possible), possible)
    errors, log_slopes = _without_skew(errors, possible)
    errors = errors - _mean(errors, weights)
    weights = _weights(errors, _variance(errors, weights, possible), possible)
    errors = errors - _mean(errors, weights)
    variance = _variance(errors, weights, possible)
    log_t = (
        _LOG_T_CONSTANT
        - np.log(variance) / 2
        - (_FREEDOM + 1) / 2 * np.log1p(errors**2 / variance / _FREEDOM)
    )
    return np.where(possible, log_t + log_slopes - log_work + np.log(accounts.last_rate), -np.inf)


def _without_skew(errors: Floats, possible: Rows) -> tuple[Floats, Floats]:
    """Box and Cox's transformation, and the logarithm of its slope.

    Rough estimates leave errors that lean to one side. Long jobs meet more others than short ones do, so
    that would pass for a difference in the slowdown.
    """
    ordered = np.sort(errors[:, possible] if possible.any() else errors, axis=1)
    last = ordered.shape[1] - 1
    low, middle, high = (ordered[:, round(share * last), None] for share in (0.07, 0.5, 0.93))
    power = np.clip((2 * middle - low - high) / ((high - low) ** 2 / 4 + 0.1), 0.01, 1)
    log_slopes = power * (errors - middle)
    return np.expm1(log_slopes) / power, log_slopes


def _mean(values: Floats, weights: Floats) -> Floats:
    return np.asarray(
        np.sum(values * weights, axis=1, keepdims=True) / np.sum(weights, axis=1, keepdims=True)
    )


def _variance(errors: Floats, weights: Floats, possible: Rows) -> Floats:
    """One more job with a large error is counted in, so that a few jobs never seem to fit exactly."""
    squares = np.sum(weights * errors**2, axis=1, keepdims=True)
    return np.asarray((squares + 0.25) / (possible.sum() + 1) + _LEAST_ERROR**2)


def _weights(errors: Floats, variance: Floats, possible: Rows) -> Floats:
    """Under Student's t, an outlier counts for little."""
    return np.asarray(possible * (_FREEDOM + 1) / (_FREEDOM + errors**2 / variance) + 1e-9)
