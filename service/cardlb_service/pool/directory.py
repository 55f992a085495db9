"""Finds a pool's backend by its URL, or by another that has meant the same worker."""

from collections.abc import Iterator, Mapping, ValuesView

from cardlb_service.pool.backend import Backend

_MOST_FORMER_URLS = 10_000


class Directory(Mapping[str, Backend]):
    """It lists each backend once, under its own URL. Affinity keys may still be bound to the others."""

    def __init__(self) -> None:
        self._listed: dict[str, Backend] = {}
        self._known: dict[str, Backend] = {}  # under the other URLs too
        self._former: dict[str, str] = {}  # from an address that a name has left to the URL with that name

    def __getitem__(self, url: str) -> Backend:
        return self._known[url]

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)

    def values(self) -> ValuesView[Backend]:
        return self._listed.values()

    def note_move(self, old: Backend) -> None:
        """Its name has another address now. This takes effect with the next `replace`."""
        self._former[old.url] = old.origin
        if len(self._former) > _MOST_FORMER_URLS:
            del self._former[next(iter(self._former))]

    def replace(self, listed: dict[str, Backend], named: dict[str, Backend]) -> None:
        """`named` has the backend that each URL with a name stands for."""
        self._former = {url: origin for url, origin in self._former.items() if url not in listed}
        known = named | listed
        former = {url: known[origin] for url, origin in self._former.items() if origin in known}
        self._listed, self._known = listed, former | known
