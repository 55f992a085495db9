"""The most recent jobs, in bounded memory."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[Any]

# `kind` tells where a tag came from (0 or more) or, for a job with none, its route (below 0).
# `predicted` is the seconds that a model of the requests gave it, or 0 if none did.
ARRIVAL = np.dtype([("gap", "f8"), ("kind", "i8"), ("tag", "f8"), ("predicted", "f8")])
SERVICE = np.dtype([("number", "i8"), ("seconds", "f8"), ("backend", "i8")])
# `seconds` is NaN for a job that was not served. `cold` is what a cold start took of it, at speed 1.
ROW = np.dtype([*ARRIVAL.descr, ("seconds", "f8"), ("backend", "i8"), ("cold", "f4")])


class Window:
    """Jobs are numbered from 0 in order of arrival."""

    def __init__(self, capacity: int) -> None:
        self._rows = np.zeros(capacity, ROW)
        self._rows["seconds"] = np.nan  # this also claims the memory now, rather than as traffic comes
        self.count = 0

    def add(self, arrivals: Rows) -> None:
        kept = arrivals[-len(self._rows) :]
        self.count += len(arrivals)
        places = np.arange(self.count - len(kept), self.count) % len(self._rows)
        self._rows["seconds"][places], self._rows["cold"][places] = np.nan, 0
        for name in kept.dtype.names or ():
            self._rows[name][places] = kept[name]

    def complete(self, services: Rows) -> None:
        services = services[services["number"] >= self.count - len(self._rows)]
        for name in ("seconds", "backend"):
            self._rows[name][services["number"] % len(self._rows)] = services[name]

    def revise(self, numbers: Rows, seconds: Rows, column: str = "seconds") -> None:
        """Give jobs other times."""
        kept = numbers >= self.count - len(self._rows)
        self._rows[column][numbers[kept] % len(self._rows)] = seconds[kept]

    def rows(self, numbers: Rows) -> Rows:
        """Of these jobs, which must still be kept."""
        return self._rows.take(numbers, mode="wrap")

    def length_since(self, number: int) -> int:
        return min(self.count - number, len(self._rows))

    def since(self, number: int) -> Rows:
        """A copy of the jobs from that number on, or of as many as are kept."""
        return self._rows.take(np.arange(self.count - self.length_since(number), self.count), mode="wrap")
