"""The hop: how long a worker stands idle between its reply and a held job. A probe makes the same trip."""

from collections import deque

_KEPT_PROBES = 16
_LONGEST_SECONDS = 0.02  # more than this is the health check's own work
_CHANGE = 1.5  # a smaller factor is not worth a new plan


class Hop:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._trips: deque[float] = deque(maxlen=_KEPT_PROBES)

    def add(self, seconds: float) -> None:
        """A probe may have waited behind a job, so only the quicker ones count."""
        if 0 < seconds <= _LONGEST_SECONDS:
            self._trips.append(seconds)
            usual = sorted(self._trips)[len(self._trips) // 4]
            if not self.seconds / _CHANGE < usual < self.seconds * _CHANGE:
                self.seconds = usual
