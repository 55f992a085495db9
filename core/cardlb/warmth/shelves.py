"""What each backend of a pool holds warm, as far as the jobs that it was sent can tell."""

from bisect import bisect_left, insort
from collections import Counter, deque
from collections.abc import Collection, Hashable, Iterator, Sequence

from cardlb.warmth.marks import DIGEST_BYTES, PREFIX, ColdCost, Marks, cold_amount
from cardlb.warmth.shelf import Shelf

MOST_CHAINS = 16_384  # of one source in a pool, which is at most 22 MB of the longest texts
_COUNTED_JOBS = 512  # show how popular each value is
_NEIGHBOURS = 8  # chains on either side of a job's, whose backends are weighed in a large pool


class _Source:
    def __init__(self) -> None:
        self.shelves: dict[Hashable, Shelf] = {}
        self.index: list[tuple[bytes, int]] = []  # every chain, sorted, with the `id` of its backend
        self.recent: deque[bytes] = deque()  # a field's values in the latest jobs
        self.counts: Counter[bytes] = Counter()

    def count(self, chain: bytes) -> None:
        self.recent.append(chain)
        self.counts[chain] += 1
        if len(self.recent) > _COUNTED_JOBS:
            self.counts[oldest := self.recent.popleft()] -= 1
            if not self.counts[oldest]:
                del self.counts[oldest]

    def holders(self, chain: bytes) -> int:
        return bisect_left(self.index, (chain + b"\0", 0)) - bisect_left(self.index, (chain, 0))

    def need(self, chain: bytes, others: int, busy: float) -> float:
        """The share of jobs that have this value and find its other holders all busy, by Erlang's B."""
        share, blocked = self.counts[chain] / (len(self.recent) + 1), 1.0
        for holders in range(1, min(others, _NEIGHBOURS) + 1):
            blocked = share * busy * blocked / (holders + share * busy * blocked)
        return share * blocked

    def unlist(self, chains: Sequence[bytes], backend: Hashable) -> None:
        for chain in chains:
            del self.index[bisect_left(self.index, (chain, id(backend)))]


class Shelves:
    def __init__(self) -> None:
        self.costs: Sequence[ColdCost] = ()
        self._sources: dict[int, _Source] = {}
        self._backends: dict[Hashable, Hashable] = {}  # each by its equal, so that it has one `id`
        self._by_id: dict[int, Hashable] = {}

    def follow(self, costs: Sequence[ColdCost]) -> None:
        self.costs = costs
        self._sources = {cost.source: self._sources.get(cost.source) or _Source() for cost in costs}
        for cost in costs:
            source = self._sources[cost.source]
            for backend, shelf in source.shelves.items():
                source.unlist(shelf.trim(cost.keeps), backend)

    def keep_only(self, backends: Collection[Hashable]) -> None:
        """One that was out of service may have restarted, so it comes back cold."""
        for source in self._sources.values():
            for backend in [each for each in source.shelves if each not in backends]:
                source.unlist(source.shelves.pop(backend).latest_first, backend)
        self._backends = {backend: self._backends.get(backend, backend) for backend in backends}
        self._by_id = {id(backend): backend for backend in self._backends.values()}

    def cold_seconds(self, marks: Marks | None, backend: Hashable) -> float:
        """At speed 1."""
        seconds = 0.0
        for cost in self.costs if marks else ():
            if marks and (chain := marks.get(cost.source)):
                shelf = self._sources[cost.source].shelves.get(backend)
                seconds += cost.seconds * cold_amount(
                    cost.source, chain, shelf.in_common(chain) if shelf else 0
                )
        return seconds

    def add(self, marks: Marks, backend: Hashable) -> None:
        if (backend := self._backends.get(backend)) is None:
            return
        for cost in self.costs:
            if chain := marks.get(cost.source):
                source = self._sources[cost.source]
                shelf = source.shelves.get(backend) or source.shelves.setdefault(backend, Shelf())
                keeps = min(cost.keeps, max(MOST_CHAINS // len(self._backends), 1))
                source.unlist(shelf.add(chain, keeps), backend)
                insort(source.index, (chain, id(backend)))
                if cost.source != PREFIX:
                    source.count(chain)

    def harm(self, marks: Marks | None, backend: Hashable, busy: float) -> float:
        """The cold seconds that a later job can expect more if this one runs there, and drops another value.

        `busy` is the usual number of running jobs. It is below zero if the new value is the more needed.
        """
        seconds = 0.0
        for cost in self.costs if marks else ():
            if marks and cost.source != PREFIX and (chain := marks.get(cost.source)):
                source = self._sources[cost.source]
                kept = shelf.latest_first if (shelf := source.shelves.get(backend)) else []
                if chain not in kept:
                    lost = (
                        source.need(kept[-1], source.holders(kept[-1]) - 1, busy)
                        if len(kept) >= cost.keeps
                        else 0.0
                    )
                    seconds += cost.seconds * (lost - source.need(chain, source.holders(chain), busy))
        return seconds

    def likely_warm(self, marks: Marks) -> Iterator[Hashable]:
        """A few of the backends that hold the closest chains, for a pool too large to ask them all."""
        for number, source in self._sources.items():
            if chain := marks.get(number):
                place = bisect_left(source.index, (chain, 0))
                for kept, backend in source.index[max(place - _NEIGHBOURS, 0) : place + 2 * _NEIGHBOURS]:
                    if kept.startswith(chain[:DIGEST_BYTES]):
                        yield self._by_id[backend]
