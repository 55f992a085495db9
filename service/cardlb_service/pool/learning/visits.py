"""When jobs began and ended on the backends that run several, since the learner's last step."""

import struct
from collections.abc import Callable

import numpy as np

from cardlb.learning.concurrency.studies import Visits
from cardlb.learning.concurrency.timeline import RUNNING, VISIT, Ending

_pack_visit = struct.Struct("qqddq").pack


class VisitLog:
    def __init__(self) -> None:
        self.running: Callable[[], list[tuple[int, float]]] = list  # each open job's backend and start
        self.waiting: Callable[[], int] = int
        self.has_failures = False  # then the learner should look soon
        self._ended = bytearray()

    def add(self, number: int, backend: int, start: float, end: float, ending: Ending) -> None:
        self._ended += _pack_visit(number, backend, start, end, ending)
        if ending is Ending.FAILED:
            self.has_failures = True

    def take(self) -> Visits | None:
        ended, self._ended, self.has_failures = self._ended, bytearray(), False
        return (
            Visits(np.frombuffer(ended, VISIT), np.array(self.running(), RUNNING), self.waiting())
            if ended
            else None
        )
