"""When a backend's jobs were open, and how much work each was if the backend runs them in a given way."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.window import Rows

# Going to a backend and back takes about this long. Other jobs do not slow that part, and two replies that
# come within it may have left in either order.
TRIP_SECONDS = 0.003

VISIT = np.dtype([("number", "i8"), ("backend", "i8"), ("start", "f8"), ("end", "f8"), ("ending", "i8")])
RUNNING = np.dtype([("backend", "i8"), ("start", "f8")])


class Ending(IntEnum):
    SERVED = 0
    FAILED = 1  # the backend refused it, or broke down
    OTHER = 2  # such as a client's mistake: its time shows nothing, but it was in the others' way


class Accounts(NamedTuple):
    """A row for each way of slowing, and a column for each job."""

    alone: Floats  # the seconds that it would have taken by itself
    last_rate: Floats  # its progress in a second, just before it ended
    possible: Rows  # for each job. False if it ended while it should still have been in the backend's queue


class Timeline:
    """`visits` has, in order of their ends, every job that ended after those in question began."""

    def __init__(self, visits: Rows, running_since: Floats) -> None:
        self._starts = np.sort(np.append(visits["start"], running_since))
        self._ends = visits["end"]
        self._visits, self._running_since = visits, running_since
        times = np.append(self._starts, self._ends)
        order = np.argsort(times, kind="stable")
        self._times = times[order]
        self._open = np.cumsum(np.where(order < len(self._starts), 1, -1))  # from each of the times on
        self.most_open = int(self._open.max())

    def open_at_start(self, jobs: Rows) -> Rows:
        """With the job itself. Jobs that were sent at one moment each count all of them."""
        started = np.searchsorted(self._starts, jobs["start"], "right")
        ended = np.searchsorted(self._ends, jobs["start"], "right") - (jobs["end"] <= jobs["start"])
        return np.asarray(np.maximum(started - ended, 1))

    def overtaken_by(self, jobs: Rows) -> Rows:
        """For each, how many jobs were sent clearly before it and ended clearly after it."""
        sent, ended = jobs["start"][:, None] - TRIP_SECONDS, jobs["end"][:, None] + TRIP_SECONDS
        passed = np.sum((self._visits["start"] < sent) & (self._ends > ended), axis=1)
        return np.asarray(passed + np.sum(self._running_since < sent, axis=1))

    def accounts(self, jobs: Rows, at_once: int, cores: Floats, slowdowns: Floats) -> Accounts:
        """`cores` and `slowdowns` are columns, of one length."""
        start, end, times = jobs["start"], jobs["end"], self._times
        # A job leaves the backend's own queue once all but `at_once` − 1 of the earlier ones have ended.
        before = np.searchsorted(self._starts, start) - at_once
        before += before >= np.searchsorted(self._ends, end)  # its own end makes no room for it
        ends = np.append(self._ends, np.inf)
        begin = np.maximum(start, np.where(before < 0, -np.inf, ends[np.clip(before, 0, len(self._ends))]))
        possible = begin <= end + TRIP_SECONDS
        begin = np.minimum(begin, end)
        slowed_from = np.clip(start + TRIP_SECONDS, begin, end)

        # The same as `concurrency.slowed_by`, for all moments at once.
        rates = 1 / (1 + slowdowns * np.maximum(np.minimum(self._open, at_once) - cores, 0) / cores)
        gained = rates * np.diff(times, append=times[-1])
        progress = np.cumsum(gained, axis=1) - gained

        def moment_before(moments: Floats) -> Rows:
            return np.maximum(np.searchsorted(times, moments) - 1, 0)

        def progress_at(moments: Floats) -> Floats:
            places = moment_before(moments)
            return np.asarray(progress[:, places] + rates[:, places] * (moments - times[places]))

        alone = slowed_from - begin + np.maximum(progress_at(end) - progress_at(slowed_from), 0)
        return Accounts(alone, np.where(slowed_from < end, rates[:, moment_before(end)], 1.0), possible)
