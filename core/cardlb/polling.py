"""When to ask a worker whether a task has ended, and what the answers say of its time.

All times here are ages: seconds since the worker turned to the task. `sigma` is the standard deviation of
the logarithm of a true time over its estimate.
"""

import math
from statistics import NormalDist

LEAST_GAP_SECONDS = 0.005
UNKNOWN_SIGMA = 1.2
# Estimates are learned from these answers, and would confirm themselves if polls kept too close to them.
_LEAST_SIGMA, _MOST_SIGMA = 0.25, 1.5
_JITTER = 0.15
_LEAST_GROWTH, _MOST_GROWTH, _SPARING_GROWTH = 1.3, 1.6, 2.5
_NARROW = 2.5  # bounds within this ratio say more than the estimate does
_NORMAL = NormalDist()


def sigma_of(typical_error: float) -> float:
    """From the factor within which half of the estimates are."""
    return math.log(max(typical_error, 1.0)) / _NORMAL.inv_cdf(0.75)


def first_poll(expected: float, sigma: float, draw: float) -> float:
    """Somewhat before the expected end, since only an answer from each side tells a time."""
    early = 0.8 * min(max(sigma, _LEAST_SIGMA), _MOST_SIGMA)
    return max(expected * math.exp(_JITTER * (2 * draw - 1) - early), LEAST_GAP_SECONDS)


def next_poll(age: float, sigma: float, sparing: bool) -> float:
    """After an answer that it still runs."""
    growth = _SPARING_GROWTH if sparing else min(max(math.exp(1.2 * sigma), _LEAST_GROWTH), _MOST_GROWTH)
    return max(age * growth, age + LEAST_GAP_SECONDS)


def likely_seconds(running_at: float, done_at: float, expected: float, sigma: float) -> float:
    """Of a task that was last seen running at one age, and first seen done at another."""
    if running_at * _NARROW >= done_at:
        return math.sqrt(running_at * done_at)
    times = NormalDist(math.log(expected + 1e-9), min(max(sigma, 2 * _LEAST_SIGMA), _MOST_SIGMA))
    below = (times.cdf(math.log(running_at + 1e-12)) + times.cdf(math.log(done_at))) / 2
    if not 0.001 < below < 0.999:  # the estimate was far off
        return (running_at + done_at) / 2
    return min(max(math.exp(times.inv_cdf(below)), running_at), done_at)
