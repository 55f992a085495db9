"""What goes into a model and what comes out. Jobs travel in batches, so memory does not grow with a run."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.rules import Limits

Ints = NDArray[np.int64]


class Jobs(NamedTuple):
    gaps: Floats  # seconds since the arrival before
    sizes: Floats
    estimates: Floats  # all that policies and the ledger know of the sizes
    draws: Floats

    def part(self, start: int, stop: int | None = None) -> "Jobs":
        return Jobs(*(column[start:stop] for column in self))


class Served(NamedTuple):
    """Valid until the model is next called."""

    numbers: Ints  # in order of arrival, from 0
    sizes: Floats
    responses: Floats
    workers: Ints


class Model(Protocol):
    @property
    def waiting(self) -> int:
        """How many jobs take up memory."""

    def feed(self, jobs: Jobs) -> Served:
        """Let the jobs arrive, and return those whose response time is now known."""

    def drain(self) -> Served:
        """Return the rest."""


NO_JOBS = Jobs(*np.empty((4, 0)))


def empty_served(count: int) -> Served:
    return Served(np.empty(count, np.int64), np.empty(count), np.empty(count), np.empty(count, np.int64))


def as_limits(thresholds: Thresholds) -> Limits:
    return Limits(np.array(thresholds.size_cuts, np.float64), np.array(thresholds.work_limits, np.float64))
