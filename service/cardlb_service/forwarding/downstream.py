"""One HTTP/1.1 client connection: it reads heads, and begins an Exchange for each in turn."""

import asyncio
import ipaddress
import math
from dataclasses import dataclass, field

from cardlb_service.forwarding import retries
from cardlb_service.forwarding.buffers import SMALL_BYTES
from cardlb_service.forwarding.context import Context
from cardlb_service.forwarding.exchange import Exchange
from cardlb_service.forwarding.http1.client_edge import Http1Client
from cardlb_service.forwarding.sender import Sender
from cardlb_service.wire.heads import HeadReader, RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.requests import Origin
from cardlb_service.wire.tls import TlsSession

# Closing with unread input resets the connection and can destroy the answer. So input is read until it has
# paused this long, since many clients look for an answer only after the last byte of their upload.
_LINGER_SECONDS = 2.0
# More refused connections than this would linger on the descriptors that are kept for backends.
_LINGERING_REFUSALS = 64
_USUAL_HEAD_BYTES = 2048  # up to here a head is not worth counting
_FIELD_BYTES = 150  # of memory, beside its text


@dataclass(frozen=True)
class Clients:
    """Those that the proxy's tick looks after."""

    connections: set["Downstream"] = field(default_factory=set)
    slow_readers: set["Downstream"] = field(default_factory=set)  # they have not read all that they were sent
    exchanges: set[Exchange] = field(default_factory=set)


class Downstream(Sender):
    origin: Origin

    def __init__(self, context: Context, clients: Clients) -> None:
        limits = context.config.limits
        tls = TlsSession(context.listener_tls) if context.listener_tls else None
        super().__init__(context.buffers, context.outbox, tls, limits.reply_buffer_bytes)
        self._context, self._clients = context, clients
        self._heads = HeadReader(limits.head_bytes)
        self._edge: Http1Client | None = None  # of the request that is being served
        self._pipelined = b""  # bytes of later requests, which wait their turn
        self._refusal: Refusal | None = None  # to be given once the TLS handshake is done
        self._closing = False
        self._undelivered = self._head_bytes = 0
        self._linger_until = self._moved_at = 0.0
        self.half_closed = False
        self.deadline = math.inf  # while there is an exchange, its deadlines rule

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        context, config, buffers = self._context, self._context.config, self._buffers
        address = (transport.get_extra_info("peername") or ["0.0.0.0"])[0]
        trusted = any(ipaddress.ip_address(address) in network for network in config.trusted_proxies)
        self.origin = Origin(address, "https" if config.tls.cert else "http", trusted)
        self.deadline = context.clock() + config.timeouts.head
        self._clients.connections.add(self)
        buffers.descriptors += 1
        excess = max(
            len(self._clients.connections) - context.connection_limit,
            buffers.descriptors - buffers.descriptor_limit,
        )
        if excess > 0:
            most = len(self._clients.connections) - excess
            detail = f"there are {most} connections already (limits.connections)"
            self._refusal = Refusal(503, "too_many_connections", detail)
            if self._tls is None:
                self._refuse(self._refusal)
            if excess > _LINGERING_REFUSALS:
                self.finish(close=True)

    def tls_established(self) -> None:
        if self._refusal is not None:
            self._refuse(self._refusal)

    def received(self, data: bytes) -> None:
        while data and not self._closing:
            edge = self._edge
            if edge is not None and edge.sending:
                data = edge.feed(data)
            elif edge is not None or self.congested or self._pipelined:
                self._pipelined += data
                self.recount()
                self.update_reading()
                return
            else:
                data = self._read_head(data)
        if data and self._linger_until:
            soon = min(self._context.clock() + _LINGER_SECONDS, self._linger_until)
            self.deadline = max(self.deadline, soon)

    def ended(self) -> None:
        """The reply to a job that is running is still sent, to clients that only shut their sending side."""
        self.half_closed = True
        if self._edge is not None:
            self._edge.half_closed()
        else:
            self._close(self._context.clock())

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._closing = True
        self._buffers.descriptors -= 1
        self._clients.connections.discard(self)
        self._clients.slow_readers.discard(self)
        edge, self._edge = self._edge, None
        if edge is not None:
            edge.listener.client_left(surely=True)

    def pause_writing(self) -> None:
        self._clients.slow_readers.add(self)
        super().pause_writing()

    def resume_writing(self) -> None:
        self._clients.slow_readers.discard(self)
        super().resume_writing()

    def congestion_changed(self) -> None:
        if self._edge is not None:
            self._edge.listener.client_congestion_changed()
        elif self._pipelined and not self.congested:
            asyncio.get_running_loop().call_soon(self.read_pipelined)

    def update_reading(self) -> None:
        """Read unless the bytes would pile up. Reading is also how we learn that the client has left."""
        blocked = self._edge is not None and self._edge.paused
        if self._pipelined:
            blocked |= len(self._pipelined) > self._context.config.limits.head_bytes or self._buffers.full
        self.read(not blocked)

    def read_pipelined(self) -> None:
        data, self._pipelined = self._pipelined, b""
        self.received(data)
        self.recount()
        self.update_reading()

    def end_exchange(self, keep_alive: bool, now: float) -> None:
        self._edge = None
        if self._head_bytes:
            self._count_head(0)
        if not keep_alive or self.half_closed or self._context.draining:
            self._close(now)
            return
        self.deadline = now + self._context.config.timeouts.idle
        if self._pipelined or self.paused:
            asyncio.get_running_loop().call_soon(self.read_pipelined)

    def abort(self) -> None:
        self._edge, self._closing = None, True
        super().abort()

    def close_if_idle(self) -> None:
        if self._edge is None and not self._heads.started and not self._closing:
            delivered = not self.undelivered()
            self._close(self._context.clock())
            self.finish(close=delivered)

    def expire(self, now: float) -> None:
        timeouts, undelivered = self._context.config.timeouts, self.undelivered()
        if undelivered != self._undelivered:
            self._undelivered, self._moved_at = undelivered, now
        if (undelivered or self.awaits_close) and now < self._moved_at + timeouts.send:
            self.deadline = now + 1  # it is still reading its last reply
        elif undelivered:
            self._context.default_pool.counts["send_timeout"] += 1
            self.abort()
        elif self._heads.started and not self._closing:
            self._refuse(
                Refusal(408, "head_timeout", f"no whole head in {timeouts.head:g} s (timeouts.head)")
            )
        else:
            self._closing = True
            self.finish(close=True)

    def _held(self) -> int:
        return super()._held() + len(self._pipelined) + self._head_bytes

    def _read_head(self, data: bytes) -> bytes:
        context, heads = self._context, self._heads
        try:
            raw, rest = heads.feed(data)
            if raw is None:
                if heads.started and not self._head_bytes:  # these are its first bytes
                    self.deadline = context.clock() + context.config.timeouts.head
                self._count_head(heads.started)
                return b""
            request = RequestHead(raw)
            if len(raw) > _USUAL_HEAD_BYTES:
                self._count_head(2 * len(raw) + _FIELD_BYTES * len(request.fields))
        except Refusal as refusal:
            self._refuse(refusal)
            return b""
        self.deadline, self._undelivered = math.inf, 0
        edge = self._edge = Http1Client(context, self, request)
        exchange = edge.listener = Exchange(context, self._clients.exchanges, edge, request)
        exchange.begin()
        return rest

    def _count_head(self, memory: int) -> None:
        if memory > 2 * SMALL_BYTES and self._buffers.full:
            detail = f"a large head finds all {self._buffers.memory_limit} bytes in use (limits.memory_bytes)"
            raise Refusal(503, "buffers_full", detail)
        self._head_bytes = memory
        self.recount()

    def _refuse(self, refusal: Refusal) -> None:
        pool = self._context.default_pool
        pool.counts[refusal.cause] += 1
        self._heads = HeadReader(0)
        self._count_head(0)
        self.write(self._context.error_fields.answer(refusal, retries.advice(refusal, pool)))
        self._close(self._context.clock())

    def _close(self, now: float) -> None:
        if not self._closing:
            self._closing, self._pipelined = True, b""
            self.deadline, self._moved_at = now + _LINGER_SECONDS, now
            self._linger_until = now + self._context.config.timeouts.body
            self.update_reading()
        self.finish(close=self.half_closed)
