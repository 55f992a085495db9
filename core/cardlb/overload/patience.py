"""Learns how long clients wait, from those that leave.

A client that was served would have waited longer, by an unknown time. Kaplan and Meier's estimate allows
for that. What it looks for is a time-out: a short span of ages in which many of those still there leave.
"""

from collections import deque
from typing import NamedTuple

_KEPT_JOBS = 500
_SPAN = 1.5  # a span ends at this multiple of the age at which it begins
_LEAST_LEAVERS, _LEAST_SHARE = 3, 0.4  # in a span; the second is of those who reached it
_EARLY_SHARE = 0.1  # of them may leave before the time-out, as strays
_MARGIN, _MARGIN_SECONDS = (
    1.05,
    0.05,
)  # a client that is there so long after the last leaver has more patience


class Timeout(NamedTuple):
    """The ages, in seconds, between which clients leave."""

    first: float
    last: float


class Patience:
    def __init__(self) -> None:
        self.timeout: Timeout | None = None
        self.leavers = 0  # among the jobs that are kept. With none, the others need not be noted
        self._ages: deque[tuple[float, bool]] = deque()  # each with whether its client stayed
        self._unreviewed = 0

    def note(self, age: float, stayed: bool) -> None:
        """A job has ended, or its client has left."""
        self._ages.append((age, stayed))
        self.leavers += not stayed
        if len(self._ages) > _KEPT_JOBS:
            self.leavers -= not self._ages.popleft()[1]
        self._unreviewed += 1
        if self._unreviewed > len(self._ages) // 20 or not self.leavers:
            self._unreviewed, self.timeout = 0, self._find()
        if not self.leavers:
            self._ages.clear()

    def _find(self) -> Timeout | None:
        ages, staying = self._survival()
        found, end = None, 0
        for start, age in enumerate(ages):
            if found and age > found.last:
                break
            while end < len(ages) and ages[end] <= _SPAN * age:
                end += 1
            if end - start >= _LEAST_LEAVERS and staying[end] <= (1 - _LEAST_SHARE) * staying[start]:
                enough = (1 - _EARLY_SHARE) * staying[start]
                first = next(ages[each] for each in range(start, end) if staying[each + 1] <= enough)
                found = Timeout(found.first if found else first, _MARGIN * ages[end - 1] + _MARGIN_SECONDS)
        return found

    def _survival(self) -> tuple[list[float], list[float]]:
        """The ages at which clients left, and the share still there before each, and after the last."""
        ages, staying = [], [1.0]
        for ended, (age, stayed) in enumerate(sorted(self._ages)):
            if not stayed:
                ages.append(age)
                staying.append(staying[-1] * (1 - 1 / (len(self._ages) - ended)))
        return ages, staying
