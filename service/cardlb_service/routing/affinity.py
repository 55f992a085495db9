"""Keeps each key with one backend of a pool, for a bounded time and in bounded memory."""

from collections import OrderedDict
from collections.abc import Callable, Mapping

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.ticket import Ticket


class Affinity:
    """A new key's job is placed like any other, and the key is bound to where it starts."""

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._bound: OrderedDict[bytes, tuple[str, float]] = OrderedDict()  # a URL, and when it was last used
        self._pioneers: dict[bytes, Ticket] = {}  # the waiting job of each key that is not bound yet
        pool.dispatcher.repin = self._repin

    def __len__(self) -> int:
        return len(self._bound)

    @property
    def shared(self) -> bool:
        """Whether other replicas have a say, so that `look_up` must come before any use of a key."""
        return False

    def look_up(self, key: bytes, takes_slot: bool, then: Callable[[], None]) -> None:
        then()

    def remember(self, keys: list[bytes], backend: Backend) -> bool:
        """Bind keys from a reply. True if it must be held back until `when_shared`."""
        for key in keys:
            self.bind(key, backend)
        return False

    def when_shared(self, then: Callable[[], None]) -> None:
        then()

    def pin(self, ticket: Ticket, key: bytes) -> None:
        """Before each time that it is submitted."""
        ticket.key, ticket.pin = key, None
        if key in self._bound or key in self._pioneers:
            ticket.pin = self._home(key, takes_slot=True)
        else:
            self._pioneers[key] = ticket

    def settle(self, ticket: Ticket, backend: Backend | None) -> None:
        """It has started there, or with None has ended."""
        if ticket.key and self._pioneers.get(ticket.key) is ticket:
            del self._pioneers[ticket.key]
            if backend is not None:
                self.bind(ticket.key, backend)

    def unbind_new(self, ticket: Ticket) -> None:
        """A key's first job was not run where it went, so nothing there belongs to the key."""
        if ticket.key and ticket.pin is None:
            self._bound.pop(ticket.key, None)

    def backend_for(self, key: bytes) -> Backend:
        """For a request that takes no slot."""
        return self._home(key, takes_slot=False)

    def bind(self, key: bytes, backend: Backend) -> None:
        self._store(key, backend.url)

    def hand_over(self, homes: Mapping[str, "Affinity"]) -> None:
        """After a reload, the keys of a backend that is in another pool now follow it there."""
        for key, (url, _) in list(self._bound.items()):
            if (heir := homes.get(url, self)) is not self:
                heir.bind(key, heir._pool.backends.by_url[url])
                del self._bound[key]

    def expire(self, now: float) -> None:
        bound, settings = self._bound, self._pool.settings
        while bound and (
            next(iter(bound.values()))[1] + settings.timeouts.affinity <= now
            or len(bound) > settings.limits.affinity_keys
        ):
            bound.popitem(last=False)

    def _store(self, key: bytes, url: str) -> None:
        self._pioneers.pop(key, None)
        self._bound[key] = url, self._pool.clock()
        self._bound.move_to_end(key)
        if len(self._bound) > self._pool.settings.limits.affinity_keys:
            self._bound.popitem(last=False)

    def _home(self, key: bytes, takes_slot: bool) -> Backend:
        pioneer = self._pioneers.get(key)
        if pioneer is None:
            return self._keep_or_move(key, takes_slot)
        # Two requests with one new key must not part, so the choice cannot wait for the first to start.
        backend: Backend = pioneer.worker.owner if pioneer.worker else self._pool.least_loaded()
        self.bind(key, backend)
        self._pool.pin(pioneer, backend)
        return backend

    def _keep_or_move(self, key: bytes, takes_slot: bool) -> Backend:
        pool = self._pool
        home = pool.backends.by_url.get(self._bound[key][0]) if key in self._bound else None
        # One that is drained, or only suspected, still holds its tasks, and can be asked about them.
        if home and (home.usable or (not takes_slot and (home.healthy or home.suspected))):
            self.bind(key, home)
            return home
        other = pool.least_loaded() if takes_slot else pool.least_busy()
        returns = home and (home.suspected or (home.healthy and home.enabled))
        self.bind(key, home if home and returns else other)
        return other

    def _repin(self, ticket: Ticket) -> Backend | None:
        return self._keep_or_move(ticket.key, takes_slot=True) if ticket.key else None
