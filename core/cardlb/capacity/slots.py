"""Workers that have one owner are the slots of one backend. Its load and its limit count over them all."""

import heapq
import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence

from cardlb.ledger import Worker


def backend_of(worker: Worker) -> Hashable:
    if worker.owner is None:
        return worker
    try:
        hash(owner := worker.owner)
    except TypeError:
        return id(worker.owner)
    return owner  # type: ignore[no-any-return]  # it has just been hashed


def within_limits(workers: Sequence[Worker], running: Iterable[Worker]) -> tuple[list[Worker], set[Hashable]]:
    """The workers that may be used, and the backends for which that changes when one of their jobs ends.

    A backend's limit is its number of slots among `workers`. Each job that it still runs on some other slot
    keeps an idle one out.
    """
    offered = set(workers)
    surplus = Counter(backend_of(worker) for worker in running if worker not in offered)
    usable, crowded = [], set()
    for worker in reversed(workers):
        if surplus and (backend := backend_of(worker)) in surplus:
            crowded.add(backend)
            if surplus[backend] and worker.running is None:
                surplus[backend] -= 1
                continue
        usable.append(worker)
    return usable[::-1], crowded


def share_backends(workers: Sequence[Worker]) -> bool:
    """Whether there are several backends, and some have several slots."""
    return 1 < len(set(map(backend_of, workers))) < len(workers)


class _Backend:
    __slots__ = ("entry", "free", "slots", "speed")

    def __init__(self, speed: float) -> None:
        self.slots, self.speed = 0, speed
        self.free: dict[Worker, None] = {}
        self.entry: _Entry | None = None  # the one in the heap that counts


_Entry = tuple[float, float, int, _Backend]


class FreeSlots:
    """The idle workers. Which one a rule asks for does not matter: it gets the least loaded backend's.

    Load is the share of a backend's slots that are busy, over its speed. Ties go to the fastest, and then to
    the one that has been unchanged for longest.
    """

    def __init__(self, workers: Sequence[Worker], idle: Sequence[Worker]) -> None:
        backends: dict[Hashable, _Backend] = {}
        self._backend_of: dict[Worker, _Backend] = {}
        for worker in workers:
            backend = backends.setdefault(backend_of(worker), _Backend(worker.speed))
            backend.slots += 1
            self._backend_of[worker] = backend
        self._backends = len(backends)
        self._heap: list[_Entry] = []
        self._serials = itertools.count()
        self._count = len(idle)
        for worker in idle:
            self._backend_of[worker].free[worker] = None
        for backend in dict.fromkeys(self._backend_of[worker] for worker in idle):
            self._rank(backend)

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, position: int) -> Worker:
        heap = self._heap
        while heap[0] is not heap[0][3].entry:
            heapq.heappop(heap)
        return next(iter(heap[0][3].free))

    def __iter__(self) -> Iterator[Worker]:
        """One of each backend that has any, from the least loaded."""
        return (next(iter(entry[3].free)) for entry in sorted(self._current()))

    def append(self, worker: Worker) -> None:
        backend = self._backend_of[worker]
        backend.free[worker] = None
        self._count += 1
        self._rank(backend)

    def remove(self, worker: Worker) -> None:
        backend = self._backend_of[worker]
        del backend.free[worker]
        self._count -= 1
        self._rank(backend)

    def _rank(self, backend: _Backend) -> None:
        backend.entry = None
        if len(self._heap) > 4 * self._backends:
            self._heap = sorted(self._current())
        if backend.free:
            load = (backend.slots - len(backend.free)) / (backend.slots * backend.speed)
            backend.entry = load, -backend.speed, next(self._serials), backend
            heapq.heappush(self._heap, backend.entry)

    def _current(self) -> list[_Entry]:
        return [entry for entry in self._heap if entry is entry[3].entry]
