"""The backlog that real jobs, with their real gaps, leave in one queue that all the workers drain together.

It shows what a mean load hides: bursts, spells in which the workers are slow, and pauses in the traffic.
"""

from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats

_PAUSE_JOBS = 5  # a pool that is idle for longer than it takes to serve this many jobs has met a pause


class Congestion(NamedTuple):
    """Of the true sizes, which spread further than weak estimates do."""

    scv: float
    load: float  # while there is traffic
    high_backlog: float = 0.0  # seconds of work that one arrival in a hundred finds
    last_backlog: float = 0.0  # and that the last one found

    @classmethod
    def of(cls, gaps: Floats, sizes: Floats, capacity: float) -> "Congestion":
        """`capacity` is the sum of the workers' speeds. Some size must be above 0."""
        found, seconds = backlogs(gaps, sizes, capacity), sizes / capacity
        mean = float(seconds.mean())
        idle = np.clip(gaps[1:] - found[:-1] - seconds[:-1], 0, _PAUSE_JOBS * mean)
        load = float(seconds.sum() / (seconds.sum() + idle.sum()))
        high = np.partition(found, rank := len(found) * 99 // 100)[rank]
        return cls(float(np.var(seconds / mean)), load, float(high), float(found[-1]))


def backlogs(gaps: Floats, sizes: Floats, capacity: float) -> Floats:
    """The seconds of work that each job finds on arrival: Lindley's recursion, by a running minimum."""
    surplus = np.append(0.0, np.cumsum(sizes[:-1] / capacity - gaps[1:]))
    return np.asarray(surplus - np.minimum.accumulate(surplus))
