"""Notices that the level of a stream of numbers has changed."""

import math
from collections.abc import Callable

import numpy as np

from cardlb.distributions import Floats

BLOCK = 50
_SPANS = (1, 2, 4, 8, 16, 32, 64)  # in blocks: large shifts show in a short span, small ones in a long one
_KEPT = 640
_LEAST_HISTORY = 8
_LASTING = 16  # blocks
_SURE = 6.0  # standard deviations


class ShiftDetector:
    """Compares the latest blocks with the spread of the earlier ones, so that usual bursts are no shift.

    `level` gives one number for each row of a table of blocks. Changes below `least` are ignored, and
    those below `passing` until they have lasted.
    """

    def __init__(self, level: Callable[[Floats], Floats], least: float, passing: float = 0.0) -> None:
        self._level, self._least, self._passing = level, least, passing
        self._rest: list[float] = []  # the start of the next block
        self._levels: Floats = np.empty(0)

    def add(self, values: Floats) -> int | None:
        """If the level has shifted, how many of the latest values are surely from after that."""
        if len(self._rest) + len(values) < BLOCK:
            self._rest += values.tolist()
            return None
        values = np.append(self._rest, values)
        whole = len(values) - len(values) % BLOCK
        self._rest = values[whole:].tolist()
        levels = self._levels = np.append(self._levels, self._level(values[:whole].reshape(-1, BLOCK)))[
            -_KEPT:
        ]
        for span in _SPANS:
            before = levels[:-span]
            if len(before) < max(_LEAST_HISTORY, 2 * span):
                break
            change = abs(levels[-span:].mean() - before.mean())
            if change <= self._least or (change < self._passing and not self._has_lasted(span)):
                continue
            if change > _SURE * _spread(before, span):
                self._levels = np.empty(0)
                return max(span // 2, 1) * BLOCK + len(self._rest)
        return None

    def _has_lasted(self, span: int) -> bool:
        """Whether the span is long, and each quarter of it is well to one side of what came before."""
        if span < _LASTING:
            return False
        changes = self._levels[-span:].reshape(4, -1).mean(axis=1) - self._levels[:-span].mean()
        return bool(max(changes.min(), -changes.max()) > self._least / 2)


def _spread(levels: Floats, span: int) -> float:
    """Of the mean of `span` blocks: as if they were independent, or more if they have proved not to be."""
    groups = levels[len(levels) % span :].reshape(-1, span).mean(axis=1)
    return float(max(levels.std() / math.sqrt(span), groups.std()) * (1 + 8 / len(levels)))
