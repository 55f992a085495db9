"""Connections to one backend, and the pool of idle ones."""

import asyncio
import ssl
from typing import Protocol, cast

_FLUSH_SECONDS = 2.0


class Listener(Protocol):
    """Whoever is using a connection."""

    def backend_data(self, data: bytes) -> None: ...
    def backend_closed(self, clean: bool) -> None: ...
    def backend_congested(self) -> None: ...


class Upstream(asyncio.Protocol):
    transport: asyncio.Transport

    def __init__(self) -> None:
        self.listener: Listener | None = None
        self.congested = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if self.listener is None:
            self.transport.abort()  # bytes that nobody asked for would pass for the next reply
        else:
            self.listener.backend_data(data)

    def eof_received(self) -> None:
        self._closed(clean=True)
        self.transport.abort()  # a TLS transport would look open, and fit for reuse, a while longer

    def connection_lost(self, exc: Exception | None) -> None:
        self._closed(clean=exc is None)

    def pause_writing(self) -> None:
        self._set_congested(True)

    def resume_writing(self) -> None:
        self._set_congested(False)

    def write(self, data: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(data)

    def read(self, wanted: bool) -> None:
        if not self.transport.is_closing():
            self.transport.resume_reading() if wanted else self.transport.pause_reading()

    def close(self, *, flush: bool = False) -> None:
        """With `flush`, what was written still goes out, if the backend reads it soon."""
        self.listener = None
        if flush and not self.transport.is_closing():
            self.transport.close()
            asyncio.get_running_loop().call_later(_FLUSH_SECONDS, self.transport.abort)
        else:
            self.transport.abort()

    def _set_congested(self, congested: bool) -> None:
        self.congested = congested
        if self.listener is not None:
            self.listener.backend_congested()

    def _closed(self, clean: bool) -> None:
        listener, self.listener = self.listener, None
        if listener is not None:
            listener.backend_closed(clean)


class Connections:
    """There is no cap: the dispatcher alone decides how many requests a backend has."""

    def __init__(self, address: str, port: int, hostname: str) -> None:
        self._address, self._port, self._hostname = address, port, hostname
        self._idle: list[tuple[float, Upstream]] = []  # by the time that each expires

    def __len__(self) -> int:
        return len(self._idle)

    def take(self, now: float) -> Upstream | None:
        while self._idle:
            expires_at, upstream = self._idle.pop()
            if now < expires_at and not upstream.transport.is_closing():
                return upstream
            upstream.close()
        return None

    def keep(self, upstream: Upstream, until: float) -> None:
        upstream.listener = None
        self._idle.append((until, upstream))

    def expire(self, now: float) -> None:
        while self._idle and self._idle[0][0] <= now:
            self._idle.pop(0)[1].close()

    async def open(self, tls: ssl.SSLContext | None, timeout: float) -> Upstream:
        async with asyncio.timeout(timeout):
            _, upstream = await asyncio.get_running_loop().create_connection(
                Upstream, self._address, self._port, ssl=tls, server_hostname=self._hostname if tls else None
            )
        return upstream
