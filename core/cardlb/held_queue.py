"""The central queue of the held policies. Every operation is O(log n), amortised, removal included."""

import heapq
import itertools
from collections import OrderedDict
from collections.abc import Iterator
from typing import Generic, TypeVar

from cardlb.ledger import Job

J = TypeVar("J", bound=Job)


class HeldQueue(Generic[J]):
    """Jobs by priority, the lowest first and ties by age; it also knows the oldest."""

    def __init__(self) -> None:
        self._entries: OrderedDict[J, tuple[float, int, J]] = OrderedDict()
        self._heap: list[tuple[float, int, J]] = []  # a removed job's entry stays until it surfaces
        self._tickets = itertools.count()

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[J]:
        """From the oldest."""
        return iter(self._entries)

    def add(self, job: J, priority: float) -> None:
        entry = self._entries[job] = (priority, next(self._tickets), job)
        heapq.heappush(self._heap, entry)

    def remove(self, job: J) -> None:
        if self._entries.pop(job) is self._heap[0]:
            heapq.heappop(self._heap)
        if len(self._heap) > 2 * len(self._entries):
            self._heap = list(self._entries.values())
            heapq.heapify(self._heap)

    def first(self) -> J:
        return self._top()[2]

    def lowest(self) -> float:
        """The priority of the first."""
        return self._top()[0]

    def _top(self) -> tuple[float, int, J]:
        heap = self._heap
        while self._entries.get(heap[0][2]) is not heap[0]:
            heapq.heappop(heap)
        return heap[0]
