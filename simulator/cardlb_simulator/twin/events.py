"""The general model, which follows each completion: for wrong tags, unequal workers and counts of jobs."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cardlb import Thresholds
from cardlb_simulator.twin.batches import NO_JOBS, Jobs, Served, as_limits, empty_served
from cardlb_simulator.twin.floor import new_floor


class EventModel(ABC):
    """`speeds` are the true ones. The ledger takes them as known until it is told others."""

    def __init__(self, thresholds: Thresholds, speeds: Sequence[float], overrun: float) -> None:
        self._floor = new_floor(speeds)
        self._served = empty_served(0)
        self.adjust(thresholds, overrun, speeds)

    @property
    def waiting(self) -> int:
        totals = self._floor.totals[0]
        return int(totals["arrived"] - totals["finished"])

    def adjust(self, thresholds: Thresholds, overrun: float, believed_speeds: Sequence[float]) -> None:
        self._limits = as_limits(thresholds)
        self._floor.totals["overrun"] = overrun
        self._floor.workers["speed"] = believed_speeds

    def feed(self, jobs: Jobs) -> Served:
        return self._advance(jobs, -math.inf)

    def drain(self) -> Served:
        return self._advance(NO_JOBS, math.inf)

    def _advance(self, jobs: Jobs, until: float) -> Served:
        needed = self.waiting + len(jobs.gaps)
        if needed > len(self._floor.jobs):
            self._grow(needed + needed // 2)
        self._floor.totals["served"] = 0
        self._run(jobs, until)
        count = self._floor.totals[0]["served"]
        return Served._make(column[:count] for column in self._served)

    def _grow(self, capacity: int) -> None:
        self._floor = self._floor._replace(jobs=np.resize(self._floor.jobs, capacity))
        self._served = empty_served(capacity)

    @abstractmethod
    def _run(self, jobs: Jobs, until: float) -> None:
        """Let the jobs arrive, and then let those finish that do by `until`."""
