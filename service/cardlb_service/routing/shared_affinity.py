"""Affinity among replicas. Redis has the last word on a key, and this replica's copy serves in an outage."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.redis.keys import ANYWHERE, NOWHERE, Home
from cardlb_service.pool.redis.sharing import Sharing
from cardlb_service.pool.standby import NoneUsable
from cardlb_service.pool.ticket import Ticket
from cardlb_service.routing.affinity import Affinity

_DISCOVERY_SECONDS = 60  # a backend that another replica has only just bound a key to may yet appear here


class SharedAffinity(Affinity):
    def __init__(self, pool: Pool, sharing: Sharing) -> None:
        super().__init__(pool)
        self._sharing, self._keys = sharing, sharing.keys
        self._remembered: set[bytes] = set()  # known from a reply, where any other binding is a choice
        sharing.joined = self._restate

    @property
    def shared(self) -> bool:
        return self._sharing.trouble is None

    def look_up(self, key: bytes, takes_slot: bool, then: Callable[[], None]) -> None:
        def found(home: Home) -> None:
            self._adopt(key, home)
            url = self._url_of(key)
            if url and not home.url:
                self._move(key, NOWHERE, url)
            if url or key in self._pioneers or not takes_slot:
                with suppress(NoneUsable):
                    self._home(key, takes_slot)
            then() if self._url_of(key) == home.url else self._when_agreed(key, then)

        self._keys.ask(key, found)

    def pin(self, ticket: Ticket, key: bytes) -> None:
        super().pin(ticket, key)
        if ticket.pin is None and self.shared:
            ticket.start = partial(self._claim, ticket, key, ticket.start)

    def bind(self, key: bytes, backend: Backend) -> None:
        if (before := self._url_of(key)) != backend.url:
            self._move(key, before, backend.url)
        super().bind(key, backend)

    def remember(self, keys: list[bytes], backend: Backend) -> bool:
        new = [key for key in keys if self._url_of(key) != backend.url]
        for key in keys:
            self._store(key, backend.url)
        if len(self._remembered) > 2 * len(self._bound):
            self._remembered &= self._bound.keys()
        self._remembered.update(keys)
        for key in new:
            self._move(key, ANYWHERE, backend.url)
        return bool(new) and self.shared

    def when_shared(self, then: Callable[[], None]) -> None:
        self._when_agreed(b"", then)

    def unbind_new(self, ticket: Ticket) -> None:
        if ticket.key and ticket.pin is None:
            self._move(ticket.key, self._url_of(ticket.key), NOWHERE)
        super().unbind_new(ticket)

    def _restate(self) -> None:
        """While Redis was away, another replica may have had to guess where a remembered key is."""
        homes = ((key, url, key in self._remembered) for key, (url, _) in self._bound.items())
        self._keys.restate([(key, ANYWHERE if sure else NOWHERE, url) for key, url, sure in homes])

    def _store(self, key: bytes, url: str) -> None:
        if self._url_of(key) != url:
            self._remembered.discard(key)
        super()._store(key, url)

    def _claim(
        self,
        ticket: Ticket,
        key: bytes,
        start: Callable[[Backend, float], None],
        backend: Backend,
        now: float,
    ) -> None:
        """A key's first job has a worker. It goes there unless another replica has bound the key first."""

        def settled() -> None:
            pool = self._pool
            if ticket not in pool.dispatcher:
                return
            home, now = pool.backends.by_url.get(self._url_of(key)), pool.clock()
            if home is None or home is backend or not home.usable:
                start(backend, now)
                return
            pool.release(ticket, now)
            ticket.pin, ticket.repeated = home, True
            pool.submit(ticket, now)

        ticket.start = start
        if key not in self._bound:
            self.bind(key, backend)
        self._when_agreed(key, settled)

    def _when_agreed(self, key: bytes, then: Callable[[], None]) -> None:
        """Redis answers in order, so by then every earlier move has been settled."""
        self._keys.ask(key, lambda home: then()) if self.shared else then()

    def _move(self, key: bytes, expected: str, wanted: str) -> None:
        if self.shared:
            self._keys.ask(key, partial(self._adopt, key), expected, wanted)

    def _adopt(self, key: bytes, home: Home) -> None:
        if home.url and (home.url in self._pool.backends.by_url or home.age > _DISCOVERY_SECONDS):
            self._store(key, home.url)

    def _url_of(self, key: bytes) -> str:
        return self._bound[key][0] if key in self._bound else NOWHERE
