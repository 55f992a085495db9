"""The central queue of the held policies. Adding, finding and removing a job are O(log n), amortised."""

import heapq
from collections import OrderedDict
from collections.abc import Callable, Iterator
from itertools import count, islice, takewhile
from typing import Any, Generic, TypeVar

from cardlb.ledger import Job
from cardlb.overload.lazy_heap import ascending

J = TypeVar("J", bound=Job)

_MOST_ENTRIES = 128  # that are looked at for the jobs before one


def rank_of(job: Job) -> int:
    """The lowest goes first. A job that can hardly be in time goes last in its class."""
    return job.doubted - 2 * job.priority_class


class HeldQueue(Generic[J]):
    """Jobs by class, then by the policy's key, then by age. It also knows the oldest and the last."""

    def __init__(self) -> None:
        self._entries: OrderedDict[J, tuple[int, float, int, J]] = OrderedDict()
        self._heap: list[tuple[int, float, int, J]] = []  # a removed job's entry stays until it surfaces
        self._classes: dict[int, OrderedDict[J, None]] = {}  # none is empty
        self._tickets = count()

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[J]:
        """From the oldest."""
        return iter(self._entries)

    def add(self, job: J, key: float) -> None:
        entry = self._entries[job] = (rank_of(job), key, next(self._tickets), job)
        heapq.heappush(self._heap, entry)
        if job.priority_class not in self._classes:
            self._classes[job.priority_class] = OrderedDict()
        self._classes[job.priority_class][job] = None

    def remove(self, job: J) -> None:
        entry = self._entries.pop(job)
        if entry is self._heap[-1]:  # as when a job is refused on arrival
            self._heap.pop()
        elif entry is self._heap[0]:
            heapq.heappop(self._heap)
        if len(self._heap) > 2 * len(self._entries):
            self._rebuild()
        fellows = self._classes[job.priority_class]
        del fellows[job]
        if not fellows:
            del self._classes[job.priority_class]

    def rerank(self, job: J) -> None:
        """Its `doubted` has changed."""
        _, key, ticket, _ = self._entries[job]
        entry = self._entries[job] = (rank_of(job), key, ticket, job)
        heapq.heappush(self._heap, entry)
        if len(self._heap) > 2 * len(self._entries):
            self._rebuild()

    def reorder(self, key: Callable[[J], float]) -> None:
        for job, (rank, _, ticket, _) in list(self._entries.items()):
            self._entries[job] = (rank, key(job), ticket, job)
        self._rebuild()

    def first(self) -> J:
        return self._top()[3]

    def in_order(self) -> Iterator[J]:
        """From the first, at O(log n) for each. The queue must not change meanwhile."""
        return (entry[3] for entry in self._sorted() if self._entries.get(entry[3]) is entry)

    def surely_before(self, job: J) -> Iterator[J]:
        """The first of those that stand before it."""
        own, entries = self._entries[job], islice(self._sorted(), _MOST_ENTRIES)
        before = takewhile(lambda entry: entry is not own, entries)
        return (entry[3] for entry in before if self._entries.get(entry[3]) is entry)

    def overdue(self, max_wait: float, now: float) -> J | None:
        """The job to start out of turn, if any has waited so long."""
        oldest = next(iter(self._entries))
        return oldest if oldest.arrived_at + max_wait <= now else None

    def lowest(self) -> tuple[Any, ...]:
        """What puts the first before the others."""
        return self._top()[:2]

    def last(self) -> J:
        """The newest job of the lowest class."""
        return next(reversed(self._classes[min(self._classes)]))

    def _sorted(self) -> Iterator[tuple[int, float, int, J]]:
        """With the entries that no longer count."""
        if self._entries:
            self._top()  # drops those of them that stand before the first job
            yield from ascending(self._heap)

    def _rebuild(self) -> None:
        self._heap = list(self._entries.values())
        heapq.heapify(self._heap)

    def _top(self) -> tuple[int, float, int, J]:
        heap = self._heap
        while self._entries.get(heap[0][3]) is not heap[0]:
            heapq.heappop(heap)
        return heap[0]
