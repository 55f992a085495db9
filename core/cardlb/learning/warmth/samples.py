"""How cold each recent job was where it ran, and how cold it would have been on other backends.

Nobody knows yet how much a backend keeps, so each amount is noted once for every entry of `KEEPS`.
"""

import struct
from bisect import bisect_right
from collections import OrderedDict, deque
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.window import Rows
from cardlb.warmth.marks import PREFIX, Marks, cold_amount
from cardlb.warmth.shelf import Shelf
from cardlb.warmth.shelves import MOST_CHAINS

KEEPS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32, 64, 128, 256)
KEPT_JOBS = 1500
_MOST_SOURCES = 32
MOST_VALUES = 64  # of a field, on one backend
_OTHERS = 3  # backends with which each job's own is compared
_LAG_JOBS = 16  # a lone backend is compared with itself, as it was so many jobs before
_EARLIER = -1  # stands for that earlier self

_ROW = np.dtype(
    [
        ("number", "i8"),
        ("group", "u4"),
        ("whole", "f4"),
        ("odds", "f4"),
        ("before", "f4"),
        ("cold", "f4", (1 + _OTHERS, len(KEEPS))),
    ]
)
_pack_job, _pack_amounts = struct.Struct("q4sfff").pack, struct.Struct(f"{len(KEEPS)}f").pack


class Start(NamedTuple):
    number: int  # the job's
    backend: int
    marks: Marks


class Sample(NamedTuple):
    """A row for each job, and a column for each entry of `KEEPS`."""

    numbers: Rows
    group: Floats  # a single column: the digest of its value, or of its text's first bytes
    whole: Floats  # likewise: the amount that would be cold on a new backend
    odds: Floats  # likewise: that of the backends compared, chance would have sent it to its own
    before: Floats  # likewise: the jobs that its backend had been seen to get before it
    cold: Floats  # in three dimensions: the amount that was cold where it ran, and then on each other backend

    @property
    def here(self) -> Floats:
        return self.cold[:, 0]

    @property
    def elsewhere(self) -> Floats:
        return np.asarray(self.cold[:, 1:].sum(axis=1) / _OTHERS)


class _Source:
    def __init__(self) -> None:
        self.shelves: dict[int, Shelf] = {}
        self.rows = bytearray()


class Samples:
    def __init__(self) -> None:
        self._sources: OrderedDict[int, _Source] = OrderedDict()  # from the longest unseen
        self._backends: list[int] = []
        self._jobs: dict[int, int] = {}  # by backend
        self._turn = 0
        self._lagging: deque[Marks] = deque()

    def __iter__(self) -> Iterator[int]:
        return iter(self._sources)

    def keep_only(self, backends: Collection[int]) -> None:
        self._backends = list(backends)
        self._jobs = {backend: jobs for backend, jobs in self._jobs.items() if backend in backends}
        for source in self._sources.values():
            for gone in [each for each in source.shelves if each not in backends and each != _EARLIER]:
                del source.shelves[gone]

    def forget(self, but: Collection[int]) -> None:
        """Of all other sources."""
        self._sources = OrderedDict((each, self._sources[each]) for each in self._sources if each in but)

    def add(self, start: Start, in_force: Collection[int]) -> None:
        """In the order in which the jobs were sent. Sources `in_force` are never dropped to make room."""
        compared, before = [start.backend, *self._others(start.backend)], self._jobs.get(start.backend, 0)
        self._jobs[start.backend] = before + 1
        for number, chain in start.marks.items():
            source = self._source(number, in_force)
            source.rows += _pack_job(
                start.number, chain, cold_amount(number, chain, 0), 1 / len(set(compared)), before
            )
            for backend in compared:
                shelf = source.shelves.get(backend)
                matches = tuple(shelf.matches(chain)) if shelf else ()
                source.rows += _amounts(number, chain, matches) if number == PREFIX else _of_field(matches)
            if len(source.rows) > 2 * KEPT_JOBS * _ROW.itemsize:
                del source.rows[: -KEPT_JOBS * _ROW.itemsize]
        self._shelve(start.marks, start.backend)
        if compared[1] == _EARLIER:
            self._lagging.append(start.marks)
            if len(self._lagging) > _LAG_JOBS:
                self._shelve(self._lagging.popleft(), _EARLIER)

    def latest(self, source: int, jobs: int = KEPT_JOBS) -> Sample:
        kept = (
            self._sources[source].rows[-jobs * _ROW.itemsize :] if source in self._sources and jobs else b""
        )
        rows = np.frombuffer(kept, _ROW)
        return Sample(rows["number"], *(rows[name].astype(float) for name in Sample._fields[1:]))

    def _others(self, backend: int) -> list[int]:
        backends, others = self._backends, list[int]()
        if len(backends) < 2:
            return [_EARLIER] * _OTHERS
        while len(others) < _OTHERS:
            self._turn = (self._turn + 1) % len(backends)
            if backends[self._turn] != backend:
                others.append(backends[self._turn])
        return others

    def _source(self, number: int, in_force: Collection[int]) -> _Source:
        if number in self._sources:
            self._sources.move_to_end(number)
        else:
            if len(self._sources) >= _MOST_SOURCES:
                del self._sources[next(each for each in self._sources if each not in in_force)]
            self._sources[number] = _Source()
        return self._sources[number]

    def _shelve(self, marks: Marks, backend: int) -> None:
        most = max(MOST_CHAINS // max(len(self._backends), 1), 1)
        for number, chain in marks.items():
            if source := self._sources.get(number):
                shelf = source.shelves.get(backend) or source.shelves.setdefault(backend, Shelf())
                shelf.add(
                    chain, min(KEEPS[-1], most) if number == PREFIX else max(min(MOST_VALUES, most // 4), 1)
                )


def _amounts(source: int, chain: bytes, matches: tuple[tuple[int, int], ...]) -> bytes:
    amounts = [cold_amount(source, chain, 0)] * len(KEEPS)
    for place, in_common in matches:
        first = bisect_right(KEEPS, place)
        amounts[first:] = [cold_amount(source, chain, in_common)] * (len(KEEPS) - first)
    return _pack_amounts(*amounts)


@lru_cache(MOST_VALUES + 1)
def _of_field(matches: tuple[tuple[int, int], ...]) -> bytes:
    return _amounts(0, b"", matches)
