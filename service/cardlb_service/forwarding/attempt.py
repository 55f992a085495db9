"""One try at one backend: its connection, its reply, and what they show of its health."""

import asyncio
import contextlib
import socket
from collections.abc import Callable
from functools import partial
from typing import Protocol

from cardlb_service.forwarding import tcp
from cardlb_service.forwarding.dialer import Dialer
from cardlb_service.forwarding.idle import LONG_REST_SECONDS
from cardlb_service.forwarding.retries import Failure
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.backends import OUT_OF_SOCKETS, means_absent
from cardlb_service.pool.pool import Pool
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import Relay


class Owner(Protocol):
    def connected(self, upstream: Upstream, now: float) -> None: ...
    def replied(self, relay: Relay, out: bytes) -> None: ...
    def failed(self, failure: Failure, refusal: Refusal) -> None: ...
    def backend_congested(self) -> None: ...


class Attempt:
    """Its owner writes the request once it is `connected`, and calls `close` whatever happens."""

    __slots__ = (
        "_answered", "_closed", "_dialer", "_owner", "_pool", "_postponed", "_repeatable", "_reused_at",
        "_sent_before", "_task", "backend", "relay", "upstream",
    )  # fmt: skip

    def __init__(self, owner: Owner, dialer: Dialer, pool: Pool, backend: Backend, relay: Relay) -> None:
        self._owner, self._dialer, self._pool, self.backend, self.relay = owner, dialer, pool, backend, relay
        self.upstream: Upstream | None = None
        self._task: asyncio.Task[None] | None = None  # it connects, or checks if a lost request was received
        self._reused_at: float | None = None  # when it took an idle connection
        self._postponed: list[Callable[[], None]] | None = None
        self._closed = self._answered = False
        backend.active += 1

    def start(self, now: float, repeatable: bool) -> bool:
        """False if it must connect first. A `repeatable` request may safely run twice."""
        self._repeatable = repeatable
        upstream = self._dialer.take(self.backend, self, repeatable, now)
        if upstream is None:
            self._task = asyncio.create_task(self._connect())
            return False
        self._reused_at = now
        self._use(upstream, now)
        return True

    def postpone(self, out: bytes) -> Callable[[], None]:
        """Keep this part of the reply, and all after it, from the owner until the result is called."""
        events = self._postponed = [partial(self._owner.replied, self.relay, out)]
        if self.upstream is not None:
            self.upstream.read(False)

        def resume() -> None:
            self._postponed = None
            if len(events) > 1 and self.relay.done:
                self.relay.keep_backend = False
            for event in events:
                if not self._closed:
                    event()

        return resume

    def backend_data(self, data: bytes) -> None:
        if self._postponed is not None:
            self._postponed.append(partial(self.backend_data, data))
            return
        self._answered = True
        try:
            out = self.relay.feed(data)
        except Refusal as fault:
            self._pool.backends.report_error(self.backend, "a reply that is not valid")
            detail = f"the backend's reply is not valid: {fault.detail}"
            self._owner.failed(Failure.FINAL, Refusal(502, "bad_reply", detail))
        else:
            self._owner.replied(self.relay, out)

    def backend_closed(self, clean: bool) -> None:
        if self._postponed is not None:
            self._postponed.append(partial(self.backend_closed, clean))
            return
        last = self.relay.feed_eof() if clean or self.relay.status == 101 else None
        if last is not None:
            self._owner.replied(self.relay, last)
            return
        assert self.upstream is not None
        just_reused = self._reused_at is not None and self._pool.clock() < self._reused_at + LONG_REST_SECONDS
        if not self._answered and self._repeatable and just_reused:
            self._lost(may_send_again=True)
        elif not self._answered and self.upstream.ended_in_order and (sock := self._copy_socket()):
            self._task = asyncio.create_task(self._check_if_received(sock))
            self._task.add_done_callback(lambda _: sock.close())
        else:
            self._lost(may_send_again=False)

    def backend_congested(self) -> None:
        self._owner.backend_congested()

    def check_alive(self) -> None:
        upstream = self.upstream
        if (
            upstream
            and not upstream.closing
            and tcp.has_vanished(upstream.socket, self._pool.settings.timeouts.keepalive)
        ):
            upstream.transport.abort()

    def report_broken(self, trouble: str) -> None:
        self._dialer.drop(self.backend)
        self._pool.backends.report_broken(self.backend, trouble)

    def close(self, now: float, sent_all: bool) -> None:
        """The connection is kept for another request if both messages have passed whole."""
        backend, upstream, relay = self.backend, self.upstream, self.relay
        self._closed = True
        backend.active -= 1
        backend.finished += 1
        if self._task is not None:
            self._task.cancel()
            self._task = None
        if self._reused_at is None:
            self._dialer.ended(backend, self)
        if backend.closes:
            self._dialer.preconnector.ended(backend)
        if upstream is None:
            return
        if relay.done:
            backend.closes = not relay.keep_backend
            backend.replies += 1
        # A server whose handler has raised often closes, but only once it has logged the error.
        if relay.done and relay.keep_backend and sent_all and not upstream.lagging and relay.status != 500:
            if upstream.paused:
                upstream.read(True)
            self._dialer.keep(backend, upstream, now, self._pool.settings.timeouts.backend_idle)
        else:
            upstream.close(flush=relay.status == 101)

    def _use(self, upstream: Upstream, now: float) -> None:
        self.upstream, upstream.listener, self._sent_before = upstream, self, upstream.sent
        self._owner.connected(upstream, now)
        if self.backend.closes and not self._closed:
            self._dialer.preconnector.started(self.backend, self._pool, now)

    async def _connect(self) -> None:
        settings = self._pool.settings
        timer = asyncio.get_running_loop().call_later(settings.timeouts.connect, self._connect_timed_out)
        try:
            upstream = await self._dialer.open(self.backend, settings)
        except OSError as error:
            self._task = None
            self._connect_failed(error)
        else:
            self._task = None
            self._use(upstream, self._pool.clock())
            upstream.keep_alive(settings.timeouts.keepalive)
        finally:
            timer.cancel()

    def _connect_timed_out(self) -> None:
        if self._task is not None:
            self._task.cancel()
            self._task = None
            self._connect_failed(TimeoutError())

    def _copy_socket(self) -> socket.socket | None:
        """A copy that can still be asked about, after the event loop has closed the socket."""
        assert self.upstream is not None
        with contextlib.suppress(OSError):
            return socket.socket(fileno=socket.dup(self.upstream.socket.fileno()))
        return None

    async def _check_if_received(self, sock: socket.socket) -> None:
        never_taken = await tcp.refused_all_after(sock, self._sent_before)
        self._task = None
        self._lost(may_send_again=never_taken)

    def _lost(self, may_send_again: bool) -> None:
        """The connection has closed before the reply's end. A backend may fairly close one that was idle."""
        detail = "the backend closed the connection before its reply ended"
        if may_send_again and self._reused_at is not None:
            self._dialer.drop(self.backend)
            failure = Failure.STALE
        else:
            self.report_broken(detail)
            failure = Failure.NOT_SENT if may_send_again else Failure.MAY_HAVE_RUN
        self._owner.failed(failure, Refusal(502, "backend_closed", detail))

    def _connect_failed(self, error: OSError) -> None:
        if error.errno in OUT_OF_SOCKETS:
            detail = f"the proxy cannot open a socket: {error.strerror}"
            self._owner.failed(Failure.FINAL, Refusal(503, "out_of_sockets", detail))
            return
        timed_out = isinstance(error, TimeoutError)
        reason = "timed out (timeouts.connect)" if timed_out else error.strerror or error
        self._dialer.drop(self.backend)
        self._pool.backends.report_unreachable(self.backend, f"cannot connect: {reason}", means_absent(error))
        refusal = Refusal(
            504 if timed_out else 502, "connect_failed", f"cannot connect to a backend: {reason}"
        )
        self._owner.failed(Failure.NOT_SENT, refusal)
