"""Reads a reply on its way to the exchange: for a key to remember, or for whether a task has ended."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

from cardlb_service.forwarding.edges import REFUSED, BackendEdge, BackendListener, Failure
from cardlb_service.forwarding.parts import Parts
from cardlb_service.forwarding.tasks import reading
from cardlb_service.pool.backend import Backend
from cardlb_service.routing.keys import ReplySearch
from cardlb_service.wire.bodies import End
from cardlb_service.wire.heads import AnyReplyHead, ReplyHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import is_stream


class Owner(Parts, BackendListener, Protocol):
    """An exchange."""


def listener_for(owner: Owner, backend: Backend) -> BackendListener:
    """The owner itself, if there is nothing to read."""
    place = owner.place
    if place.route is not None and place.route.remember:
        return Tapping(owner, ReplySearch(place.route.remember))
    poll = reading.for_client(place.pool, backend, place.request, place.origin)
    return owner if poll is None else Tapping(owner, poll)


class Tapping:
    """It listens to one attempt in its owner's place.

    If other replicas must hear of a key before the client does, it holds the reply back until they have.
    """

    def __init__(self, owner: Owner, tap: ReplySearch | reading.PollReader) -> None:
        self._owner = owner
        self._tap: ReplySearch | reading.PollReader | None = tap  # until it has what it seeks
        self._head: ReplyHead | None = None
        self._held: list[Callable[[], None]] | None = None

    def connected(self, now: float) -> None:
        self._owner.connected(now)

    def hinted(self, heads: Sequence[ReplyHead]) -> None:
        self._owner.hinted(heads)

    def backend_congestion_changed(self) -> None:
        self._owner.backend_congestion_changed()

    def failed(self, failure: Failure, refusal: Refusal) -> None:
        if self._held is None:
            self._owner.failed(failure, refusal)
        else:
            self._held.append(partial(self._owner.failed, failure, refusal))

    def replied(self, head: AnyReplyHead | None, data: bytes, end: End | None) -> None:
        owner, tap = self._owner, self._tap
        if self._held is not None:
            self._held.append(partial(owner.replied, head, data, end))
            return
        place, route, attempt = owner.place, owner.place.route, owner.attempt
        assert route is not None and attempt is not None
        if head is not None:
            head = self._head = head.parsed()
            if (
                route.remember
                and place.ticket is not None
                and attempt.verdict is not REFUSED
                and is_stream(head)
            ):
                place.ticket.leaves_work = False  # a stream is the work itself, and no mere acknowledgement
        if tap is not None and self._head is not None:
            tap.read(self._head, data, end is not None)
        if isinstance(tap, ReplySearch) and tap.over:
            self._tap = None
            if route.learn_keys(tap, attempt.backend, place.key, place.ticket):
                self._held = [partial(owner.replied, head, data, end)]
                attempt.pause(True)
                route.affinity.when_shared(partial(self._let_go, attempt))
                return
        owner.replied(head, data, end)

    def _let_go(self, attempt: BackendEdge) -> None:
        events, self._held = self._held or [], None
        for event in events:
            if self._owner.attempt is attempt:
                event()
