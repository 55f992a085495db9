"""The latest requests: their rate, and their response times by size class."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from cardlb_service.admin.metrics import SIZE_BOUNDS
from cardlb_service.forwarding.outcome import Outcome, TaskOutcome

_WINDOW_SECONDS = 60
_RATE_SECONDS = 10
_KEPT_REQUESTS = 5000
_KEPT_OF_A_BATCH = 50  # so that the work for each batch has a bound, whatever the rate


class Traffic:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._ticks: deque[tuple[float, int]] = deque()
        self._times = np.full((_KEPT_REQUESTS, 3), -math.inf)  # a ring of: received, started, ended
        self._kept = 0

    def view(self) -> dict[str, Any]:
        now = self._clock()
        received, started, ended = self._times[self._times[:, 2] > now - _WINDOW_SECONDS].T
        waits, responses = started - received, ended - received
        size_classes = np.searchsorted(SIZE_BOUNDS, ended - started)
        bounds = (0, *SIZE_BOUNDS, None)
        classes = []
        for index in np.unique(size_classes).tolist():
            chosen = size_classes == index
            classes.append(
                {
                    "low": bounds[index],
                    "high": bounds[index + 1],
                    "share": chosen.mean(),
                    "wait": waits[chosen].mean(),
                    "mean": responses[chosen].mean(),
                    "p99": np.percentile(responses[chosen], 99),
                }
            )
        return {
            "rate": sum(count for at, count in self._ticks if at > now - _RATE_SECONDS) / _RATE_SECONDS,
            "requests": len(ended),
            "mean": responses.mean() if len(ended) else None,
            "classes": classes,
        }

    def observe(self, outcomes: list[Outcome]) -> None:
        # A task is told of some time after its end, and is no request.
        if requests := [each for each in outcomes if type(each) is not TaskOutcome]:
            self._ticks.append((requests[-1].ended_at, len(requests)))
            while self._ticks[0][0] <= requests[-1].ended_at - _RATE_SECONDS:
                self._ticks.popleft()
        for outcome in outcomes[:: math.ceil(len(outcomes) / _KEPT_OF_A_BATCH)]:
            if outcome.served:
                row = self._times[self._kept % _KEPT_REQUESTS]
                row[:] = outcome.received_at, outcome.started_at, outcome.ended_at
                if type(outcome) is TaskOutcome:  # its end may lie before the window
                    row += outcome.seen_at - outcome.ended_at
                self._kept += 1
