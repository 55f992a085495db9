"""Keeps each key with one backend of a pool, for a bounded time and in bounded memory."""

from collections.abc import Callable, Mapping
from functools import partial

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.standby import NoneUsable
from cardlb_service.pool.ticket import Ticket
from cardlb_service.routing import homes
from cardlb_service.routing.bindings import ASKED, CHOSEN, REMEMBERED, Binding, Bindings, rank_for
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal


class Affinity:
    """A new key's job is placed like any other, and the key is bound to where it starts.

    A key that the proxy has bound moves when its backend cannot serve. One that is remembered from a reply
    never does, since no other backend knows its task: its requests wait.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._bound = Bindings()
        self._first_jobs: dict[bytes, Ticket] = {}  # the waiting job of each key that no job has bound yet
        self._to_resubmit: dict[
            Ticket, None
        ] = {}  # jobs that must leave the queue, to wait for their backend
        pool.dispatcher.repin = self._repin

    def __len__(self) -> int:
        return len(self._bound)

    @property
    def shared(self) -> bool:
        """Whether other replicas have a say, so that `look_up` must come before any use of a key."""
        return False

    def configure(self, remembers: bool) -> None:
        """Say whether a route to this pool has `remember`. Only replicas need to know."""

    def look_up(self, key: bytes, request: RequestHead, takes_slot: bool, then: Callable[[], None]) -> None:
        then()

    def remember(self, keys: list[bytes], backend: Backend, own_key: bytes | None) -> bool:
        """Bind keys from a reply. True if it must be held back until `when_shared`.

        Any backend may repeat the request's `own_key`, so that does not move a key which is remembered.
        """
        keys = [key for key in keys if key != own_key or self._bound[key].rank < REMEMBERED]
        for key in keys:
            rank = REMEMBERED if key == own_key else self._rank_above(self._bound[key].rank)
            self._bind(key, backend.url, rank)
        return bool(keys) and self.shared

    def when_shared(self, then: Callable[[], None]) -> None:
        then()

    def pin(self, ticket: Ticket, key: bytes, resume: Callable[[], None]) -> None:
        """Before each time that it is submitted. `resume` is called if it must be submitted again."""
        was_free = ticket.key is not None and ticket.pin is None  # then a poll since does not pin it
        ticket.key, ticket.pin, ticket.resume = key, None, resume
        if key in self._first_jobs or self._bound[key].rank >= (CHOSEN if was_free else ASKED):
            ticket.pin = self._home(key, CHOSEN, takes_slot=True)
        else:
            self._first_jobs[key] = ticket

    def may_start(self, ticket: Ticket, backend: Backend) -> bool:
        """Whether it may run on the backend that it was given. If not, the next tick submits it again."""
        assert ticket.key is not None
        url, rank, _ = self._bound[ticket.key]
        if rank >= REMEMBERED and self._pool.backends.by_url.get(url) not in (None, backend):
            self._to_resubmit[ticket] = None
        elif self._first_jobs.get(ticket.key) is ticket:
            self._bind(ticket.key, backend.url, CHOSEN)
        return ticket not in self._to_resubmit

    def forget(self, ticket: Ticket) -> None:
        """Call this when the ticket is released."""
        self._to_resubmit.pop(ticket, None)
        if ticket.key and self._first_jobs.get(ticket.key) is ticket:
            del self._first_jobs[ticket.key]

    def unbind_new(self, ticket: Ticket) -> None:
        """A key's first job was not run where it went, so nothing there belongs to the key."""
        if ticket.key and ticket.pin is None and self._bound[ticket.key].rank == CHOSEN:
            self._unbind(ticket.key)

    def backend_for(self, key: bytes, request: RequestHead) -> Backend:
        """For a request that takes no slot."""
        return self._home(key, rank_for(request, takes_slot=False), takes_slot=False)

    def hand_over(self, owners: Mapping[str, "Affinity"]) -> None:
        """After a reload, the keys of a backend that is in another pool now follow it there."""
        for key, (url, rank, _) in list(self._bound.items()):
            if (owner := owners.get(url, self)) is not self:
                if rank >= min(owner._bound[key].rank, REMEMBERED):
                    owner._bind(key, url, rank)
                del self._bound[key]

    def tick(self, now: float) -> None:
        settings = self._pool.settings
        self._bound.trim(now - settings.timeouts.affinity, settings.limits.affinity_keys)
        for ticket in list(self._to_resubmit):
            if ticket in self._to_resubmit and ticket.resume:
                self.forget(ticket)
                self._pool.release(ticket, now)
                ticket.repeated = True
                ticket.resume()

    def _rank_above(self, rank: int) -> int:
        """For a key that a reply has just named."""
        return max(rank, REMEMBERED) + 1

    def _is_awaited(self, key: bytes) -> bool:
        """Whether a remembered key's backend, which this pool lacks, may be about to join it."""
        return False

    def _bind(self, key: bytes, url: str, rank: int) -> None:
        self._store(key, url, rank)

    def _unbind(self, key: bytes) -> None:
        del self._bound[key]

    def _store(self, key: bytes, url: str, rank: int) -> None:
        if rank >= CHOSEN and (first := self._first_jobs.pop(key, None)) and rank >= REMEMBERED:
            self._to_resubmit[first] = None
        self._bound.use(key, Binding(url, rank, self._pool.clock()), self._pool.settings.limits.affinity_keys)

    def _home(self, key: bytes, rank: int, takes_slot: bool) -> Backend:
        """`rank` is that of any choice that must be made."""
        if self._bound[key].rank >= REMEMBERED:
            return self._remembered_home(key, takes_slot)
        first = self._first_jobs.get(key)
        if first is None or (rank == ASKED and first.worker is None):
            return self._keep_or_move(key, rank, takes_slot)
        backend: Backend = first.worker.owner if first.worker else self._pool.least_loaded()
        self._bind(key, backend.url, rank)
        if rank == CHOSEN:  # two jobs with one key must not part, so this cannot wait for the first to start
            self._pool.pin(first, backend)
        return backend

    def _remembered_home(self, key: bytes, takes_slot: bool) -> Backend:
        url, rank, _ = self._bound[key]
        self._store(key, url, rank)
        if self._obstacle(key, takes_slot):
            raise NoneUsable(partial(self._obstacle, key, takes_slot))
        home = self._pool.backends.by_url.get(url)
        if home is None:  # the key stays as it is, since the backend may return, or another replica have it
            return homes.substitute(key, self._pool.backends.usable)
        if takes_slot and not home.enabled:
            raise Refusal(503, "no_backend", "the backend that holds this request's key is drained")
        return home

    def _obstacle(self, key: bytes, takes_slot: bool) -> str | None:
        """Why a request with this remembered key must wait, if it must."""
        home = self._pool.backends.by_url.get(self._bound[key].url)
        if home is None:
            return "this replica has not found it yet" if self._is_awaited(key) else None
        if homes.can_serve(home, takes_slot) or (takes_slot and not home.enabled):
            return None
        return homes.why_out(home)

    def _keep_or_move(self, key: bytes, rank: int, takes_slot: bool) -> Backend:
        pool, binding = self._pool, self._bound[key]
        home, rank = pool.backends.by_url.get(binding.url), max(rank, binding.rank)
        if home and homes.can_serve(home, takes_slot):
            self._bind(key, home.url, rank)
            return home
        other = pool.least_loaded() if takes_slot else pool.least_busy()
        self._bind(key, home.url if home and homes.returns_soon(home) else other.url, rank)
        return other

    def _repin(self, ticket: Ticket) -> Backend | None:
        """The dispatcher asks this for a waiting job whose backend takes no more."""
        if not ticket.key:
            return None
        if self._bound[ticket.key].rank < REMEMBERED:
            return self._keep_or_move(ticket.key, CHOSEN, takes_slot=True)
        self._to_resubmit[ticket] = None
        return None
