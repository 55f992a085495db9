"""One client connection: it reads request heads, hands each to an Exchange, and writes what comes back."""

import asyncio
import contextlib
import ipaddress
import socket
import struct
from typing import cast

from cardlb_service.exchange import Exchange
from cardlb_service.proxy import Proxy
from cardlb_service.wire.heads import HeadReader, RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.requests import Origin

# Closing with unread input resets the connection and can destroy the answer, so input is read this long.
_LINGER_SECONDS = 2.0
# More refused connections than this would linger on the descriptors that are kept for backends.
_LINGERING_REFUSALS = 64


class Downstream(asyncio.Protocol):
    _transport: asyncio.Transport
    origin: Origin

    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._heads = HeadReader(proxy.config.limits.head_bytes)
        self._exchange: Exchange | None = None
        self._ahead = b""  # pipelined bytes that wait their turn
        self._reading = True
        self._closing = False
        self._unsent = 0
        self.congested = False
        self.half_closed = False
        self.deadline = float("inf")  # while there is an exchange, its deadlines rule

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        proxy, config = self._proxy, self._proxy.config
        address = (transport.get_extra_info("peername") or ["0.0.0.0"])[0]
        trusted = any(ipaddress.ip_address(address) in network for network in config.trusted_proxies)
        self.origin = Origin(address, "https" if config.tls.cert else "http", trusted)
        self._transport.set_write_buffer_limits(config.limits.reply_buffer_bytes)
        self.deadline = proxy.clock() + config.timeouts.head
        proxy.connections.add(self)
        if len(proxy.connections) > proxy.connection_limit:
            detail = f"there are {proxy.connection_limit} connections already (limits.connections)"
            self._refuse(Refusal(503, "too_many_connections", detail))
            if len(proxy.connections) > proxy.connection_limit + _LINGERING_REFUSALS:
                self._transport.close()

    def data_received(self, data: bytes) -> None:
        while data and not self._closing:
            exchange = self._exchange
            if exchange is not None and exchange.wants_input:
                data = exchange.client_data(data)
            elif exchange is not None or self.congested or self._ahead:
                self._ahead += data
                self.update_reading()
                return
            else:
                data = self._read_head(data)

    def eof_received(self) -> bool:
        self.half_closed = True
        self._proxy.outbox.settle(self._transport)
        if self._exchange is not None:
            self._exchange.client_half_closed()
        # The reply to a job that is running is still sent, to clients that only shut their sending side.
        return self._exchange is not None and not self._proxy.config.tls.cert

    def connection_lost(self, exc: Exception | None) -> None:
        self._closing = True
        self._proxy.connections.discard(self)
        exchange, self._exchange = self._exchange, None
        if exchange is not None:
            exchange.client_left()

    def pause_writing(self) -> None:
        self.congested = True
        if self._exchange is not None:
            self._exchange.client_congested()

    def resume_writing(self) -> None:
        self.congested = False
        if self._exchange is not None:
            self._exchange.client_congested()
        else:
            self.read_ahead()

    def write(self, data: bytes) -> None:
        self._proxy.outbox.send(self._transport, data)

    def update_reading(self) -> None:
        """Read unless the bytes would pile up. Reading is also how we learn that the client has left."""
        blocked = self._exchange is not None and self._exchange.input_blocked
        wanted = not blocked and len(self._ahead) <= self._proxy.config.limits.head_bytes
        if wanted != self._reading and not self._transport.is_closing():
            self._reading = wanted
            self._transport.resume_reading() if wanted else self._transport.pause_reading()

    def read_ahead(self) -> None:
        data, self._ahead = self._ahead, b""
        self.data_received(data)
        self.update_reading()

    def end_exchange(self, keep_alive: bool, now: float) -> None:
        self._exchange = None
        if not keep_alive or self.half_closed or self._proxy.draining:
            self._close(now)
            return
        self.deadline = now + self._proxy.config.timeouts.idle
        if self._ahead or not self._reading:
            asyncio.get_running_loop().call_soon(self.read_ahead)

    def abort(self) -> None:
        """Reset the connection, so that a part of a reply cannot pass for the whole."""
        self._exchange, self._closing = None, True
        self._proxy.outbox.settle(self._transport)
        raw = self._transport.get_extra_info("socket")
        with contextlib.suppress(OSError, ValueError):
            if raw is not None:
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._transport.abort()

    def close_if_idle(self) -> None:
        if self._exchange is None and not self._heads.started and not self._closing:
            self._close(self._proxy.clock())
            self._transport.close()

    def expire(self, now: float) -> None:
        timeouts, unsent = self._proxy.config.timeouts, self._transport.get_write_buffer_size()
        if unsent and unsent != self._unsent:  # still reading its last reply
            self._unsent, self.deadline = unsent, now + timeouts.send
        elif unsent:
            self.abort()
        elif self._heads.started and not self._closing:
            self._refuse(
                Refusal(408, "head_timeout", f"no whole head in {timeouts.head:g} s (timeouts.head)")
            )
        else:
            self._closing = True
            self._transport.close()

    def _read_head(self, data: bytes) -> bytes:
        proxy, heads = self._proxy, self._heads
        started = heads.started
        try:
            raw, rest = heads.feed(data)
            if raw is None:
                if heads.started and not started:
                    self.deadline = proxy.clock() + proxy.config.timeouts.head
                return b""
            request = RequestHead(raw)
        except Refusal as refusal:
            self._refuse(refusal)
            return b""
        self.deadline, self._unsent = float("inf"), 0
        self._exchange = exchange = Exchange(proxy, self, request)
        exchange.begin()
        return rest

    def _refuse(self, refusal: Refusal) -> None:
        self._proxy.counts[refusal.cause] += 1
        self.write(refusal.render())
        self._close(self._proxy.clock())

    def _close(self, now: float) -> None:
        self._closing, self._ahead = True, b""
        self.deadline = now + _LINGER_SECONDS
        transport = self._transport
        self._proxy.outbox.settle(transport)
        if self.half_closed or not transport.can_write_eof():
            transport.close()
        elif not transport.is_closing():
            self.update_reading()
            transport.write_eof()
