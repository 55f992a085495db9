"""Keeps a waiting request for server-sent events from falling silent, since gateways cut such connections."""

import math
from collections.abc import Callable
from typing import Protocol

from cardlb_service.forwarding.attempt import Attempt
from cardlb_service.forwarding.context import Client, Context
from cardlb_service.pool.pool import Pool
from cardlb_service.wire.events import EventRelay, EventStream
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.replies import Relay, Tap


class Waiter(Protocol):
    client: Client | None
    attempt: Attempt | None
    wants_input: bool


class Heartbeat:
    """Its head goes out only with the first comment, so a request that need not wait keeps its own status."""

    def __init__(
        self, context: Context, waiter: Waiter, request: RequestHead, seconds: float, cookie: bytes
    ) -> None:
        self._context, self._waiter, self._seconds, self._cookie = context, waiter, seconds, cookie
        self.stream = EventStream(request)
        self._relay: EventRelay | None = None
        context.heartbeats[self.beat] = context.clock() + seconds

    def relay(
        self,
        request: RequestHead,
        added: bytes,
        head_bytes: int,
        may_keep: Callable[[], bool],
        tap: Tap | None,
    ) -> Relay:
        """In place of a plain one, for each attempt."""
        self._relay = EventRelay(self.stream, request, added, head_bytes, may_keep, tap)
        return self._relay

    def beat(self, now: float) -> float:
        """Returns when to call it next."""
        client, attempt, stream = self._waiter.client, self._waiter.attempt, self.stream
        if client is None or (attempt is not None and attempt.relay.status):
            return math.inf
        # Many clients and gateways stop sending a body at the sight of a head.
        if self._waiter.wants_input or client.congested:
            return now + self._seconds
        added = self._context.error_fields.lines + self._cookie
        head = b"" if stream.begun else stream.begin(added, may_keep=not self._context.draining)
        client.write(head + stream.comment())
        return now + self._seconds

    def stop(self, pool: Pool, status: int, error: str | None) -> tuple[int, str | None]:
        """Returns the status and the error to record. A good reply that was of no use counts as a bad one."""
        del self._context.heartbeats[self.beat]
        if self._relay is None or (fault := self._relay.fault) is None:
            return status, error
        pool.counts[fault.cause] += 1
        return fault.status, fault.cause
