"""The chains of one source that one backend has run lately. The longest unused is dropped first."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator

from cardlb.warmth.marks import DIGEST_BYTES, digests_in_common


class Shelf:
    def __init__(self) -> None:
        self.latest_first: list[bytes] = []
        self._sorted: list[bytes] = []  # so the closest chain to any other is one of its two neighbours

    def add(self, chain: bytes, keeps: int) -> list[bytes]:
        """Returns the chains that are dropped. The next turn of a conversation replaces the one before."""
        place = bisect_right(self._sorted, chain)
        dropped = [self._sorted[place - 1]] if place and chain.startswith(self._sorted[place - 1]) else []
        if dropped:
            self.latest_first.remove(self._sorted.pop(place - 1))
        self.latest_first.insert(0, chain)
        insort(self._sorted, chain)
        return dropped + self.trim(keeps)

    def trim(self, keeps: int) -> list[bytes]:
        dropped = self.latest_first[keeps:]
        del self.latest_first[keeps:]
        for chain in dropped:
            del self._sorted[bisect_left(self._sorted, chain)]
        return dropped

    def in_common(self, chain: bytes) -> int:
        """The digests that it shares with the closest chain here."""
        place, first, most = bisect_left(self._sorted, chain), chain[:DIGEST_BYTES], 0
        for kept in self._sorted[max(place - 1, 0) : place + 1]:
            if kept.startswith(first):
                most = max(most, digests_in_common(kept, chain))
        return most

    def matches(self, chain: bytes) -> Iterator[tuple[int, int]]:
        """From the latest chain back, each that is closer than all before it: its place, and `in_common`."""
        closest, so_far = self.in_common(chain), 0
        wanted = chain[:DIGEST_BYTES]
        for place, kept in enumerate(self.latest_first):
            if so_far == closest:
                return
            if kept.startswith(wanted):
                so_far = digests_in_common(kept, chain)
                wanted = chain[: (so_far + 1) * DIGEST_BYTES]
                yield place, so_far
