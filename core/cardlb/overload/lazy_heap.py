"""A heap whose items can change their keys, or leave, in O(log n), amortised."""

import heapq
import itertools
from collections.abc import Hashable, Iterator
from typing import Any, Generic, TypeVar

T = TypeVar("T", bound=Hashable)
E = TypeVar("E")


def ascending(heap: list[E]) -> Iterator[E]:
    """A heap's entries from the lowest, at O(log n) for each, and without changing it."""
    frontier = [(heap[0], 0)] if heap else []
    while frontier:
        entry, place = heapq.heappop(frontier)
        for child in range(2 * place + 1, min(2 * place + 3, len(heap))):
            heapq.heappush(frontier, (heap[child], child))
        yield entry


class LazyHeap(Generic[T]):
    """From the lowest key, and then in the order of first entry."""

    def __init__(self) -> None:
        self._entries: dict[T, tuple[Any, int, int, T]] = {}
        self._heap: list[tuple[Any, int, int, T]] = []  # an outdated entry stays until it surfaces
        self._serials = itertools.count()

    def __len__(self) -> int:
        return len(self._entries)

    def put(self, item: T, key: Any) -> None:
        serial, before = next(self._serials), self._entries.get(item)
        entry = self._entries[item] = key, before[1] if before else serial, serial, item
        heapq.heappush(self._heap, entry)
        self._compact()

    def discard(self, item: T) -> None:
        if self._entries.pop(item, None):
            self._compact()

    def top(self) -> tuple[Any, T]:
        """The lowest key, and its item."""
        heap = self._heap
        while self._entries.get(heap[0][3]) is not heap[0]:
            heapq.heappop(heap)
        return heap[0][0], heap[0][3]

    def __iter__(self) -> Iterator[T]:
        """In order, at O(log n) for each. The heap must not change meanwhile."""
        return (entry[3] for entry in ascending(self._heap) if self._entries.get(entry[3]) is entry)

    def _compact(self) -> None:
        if len(self._heap) > 2 * len(self._entries):
            self._heap = list(self._entries.values())
            heapq.heapify(self._heap)
