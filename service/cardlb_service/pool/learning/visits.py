"""When jobs began and ended on the backends that run several, since the learner's last step."""

import struct
import time
from collections.abc import Callable

import numpy as np

from cardlb.learning.concurrency.studies import Visits
from cardlb.learning.concurrency.timeline import RUNNING, VISIT, Ending

_pack_visit = struct.Struct("qqddq").pack
_SATURATED = 0.75  # of the time, spent by the event loop on the CPU


class VisitLog:
    def __init__(self, now: float, cpu_clock: Callable[[], float] = time.thread_time) -> None:
        self._cpu_clock = cpu_clock
        self._taken = now, cpu_clock()
        self.running: Callable[[], list[tuple[int, float]]] = list  # each open job's backend and start
        self.waiting: Callable[[], int] = int
        self.has_failures = False  # then the learner should look soon
        self._ended = bytearray()

    def add(self, number: int, backend: int, start: float, end: float, ending: Ending) -> None:
        self._ended += _pack_visit(number, backend, start, end, ending)
        if ending is Ending.FAILED:
            self.has_failures = True

    def take(self, now: float) -> Visits | None:
        """Call it on the event loop's thread."""
        ended, self._ended = np.frombuffer(self._ended, VISIT), bytearray()
        had_failures, self.has_failures = self.has_failures, False
        (since, cpu_before), self._taken = self._taken, (now, self._cpu_clock())
        if self._taken[1] - cpu_before > _SATURATED * (now - since):
            # Replies then wait their turn in the proxy, which would pass for a queue in the backend.
            if not had_failures:
                return None
            ended["ending"][ended["ending"] == Ending.SERVED] = Ending.OTHER
        return Visits(ended, np.array(self.running(), RUNNING), self.waiting()) if len(ended) else None
