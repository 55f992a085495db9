"""How much shorter or longer than its estimate a job of one kind may turn out, by the latest of that kind."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

_KEPT_JOBS = 400  # so one job in 400 is quicker than all of them
_LEAST_JOBS = 5
_FEW_JOBS = 20  # the fewer jobs that have been seen, the further below the quickest the next may be
_MARGIN = 0.95
_LATEST_JOBS, _HIGH_RANK = 150, 0.97


class Factors(NamedTuple):
    """Of an estimate: what a job will almost surely take, and what it will seldom pass."""

    low: float = 0.0
    high: float = 2.0


class Spread:
    def __init__(self) -> None:
        self.jobs: deque[tuple[float, float]] = deque(maxlen=_KEPT_JOBS)  # a basis, and seconds at speed 1
        self.count = 0  # of all ever
        self._factors: Factors | None = None
        self._known_at = 0

    def factors(self, estimate: Callable[[float], float]) -> Factors | None:
        """`estimate` turns a job's basis, such as its tag, into what would be expected of it now."""
        if self.count - self._known_at > len(self.jobs) // 20 and len(self.jobs) >= _LEAST_JOBS:
            ratios = [seconds / (estimate(basis) + 1e-9) + 1e-9 for basis, seconds in self.jobs]
            latest, least = sorted(ratios[-_LATEST_JOBS:]), min(ratios)
            low = least * (least / latest[len(latest) // 2]) ** (_FEW_JOBS / len(ratios))
            high = latest[int(_HIGH_RANK * len(latest))]
            self._factors, self._known_at = Factors(_MARGIN * min(low, 1.0), high), self.count
        return self._factors

    def reconsider(self) -> None:
        """The estimates have changed."""
        self._known_at = min(self._known_at, self.count - len(self.jobs) // 20 - 1)
