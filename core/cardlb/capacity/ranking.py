"""The busy workers of a large pool, from least work to most, without a sort for each job.

They are kept in order of when they should be idle. That moment stands still while a job keeps to its
estimate, so with exact tags the order is exact. Otherwise it drifts, and is corrected when read.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable

from cardlb.ledger import Worker

_MOST_CORRECTIONS = 2  # for one reading, which bounds its cost
_TOLERANCE = 0.1  # of a worker's work


class Ranking:
    def __init__(self, workers: Iterable[Worker]) -> None:
        self._idle_at: dict[Worker, float | None] = dict.fromkeys(workers)  # None while it is not listed
        self.changed = dict.fromkeys(self._idle_at)  # add a worker whose jobs have changed, or are about to
        self._times: list[float] = []
        self._order: list[Worker] = []

    def at(self, rank: int, now: float, overrun: float) -> Worker:
        if self.changed:
            self._list_changed(now, overrun)
        self._correct(rank, now, overrun)
        return self._order[rank]

    def least_work(self, now: float, overrun: float) -> float:
        """Infinite if no worker is busy."""
        if self.changed:
            self._list_changed(now, overrun)
        return self.at(0, now, overrun).work(now, overrun) if self._order else math.inf

    def _list_changed(self, now: float, overrun: float) -> None:
        for worker in self.changed:
            self._list(worker, None if worker.running is None else now + worker.work(now, overrun))
        self.changed.clear()
        if self._order:
            self._correct(0, now, overrun)  # a late job's worker drifts to the front, so it is found there

    def _correct(self, rank: int, now: float, overrun: float) -> None:
        for _ in range(_MOST_CORRECTIONS):
            worker = self._order[rank]
            work = worker.work(now, overrun)
            if abs(now + work - self._times[rank]) <= _TOLERANCE * work + 1e-9:
                return
            self._list(worker, now + work)

    def _list(self, worker: Worker, idle_at: float | None) -> None:
        """Move it to its place in the order, or with None take it out."""
        if (before := self._idle_at[worker]) is not None:
            place = self._order.index(worker, bisect_left(self._times, before))
            del self._times[place], self._order[place]
        self._idle_at[worker] = idle_at
        if idle_at is not None:
            place = bisect_right(self._times, idle_at)
            self._times.insert(place, idle_at)
            self._order.insert(place, worker)
