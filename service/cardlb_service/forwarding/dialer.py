"""Opens connections to backends, and keeps the idle ones."""

import asyncio
import math
from pathlib import Path
from ssl import SSLContext

from cardlb_service.config.settings import PoolSettings
from cardlb_service.forwarding.buffers import Buffers
from cardlb_service.forwarding.outbox import Outbox
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.backend import Backend
from cardlb_service.wire.tls import TlsSession


class Dialer:
    """There is no cap: a pool's dispatcher alone decides how many requests a backend has."""

    def __init__(self, buffers: Buffers, outbox: Outbox) -> None:
        self._buffers, self._outbox = buffers, outbox
        self._idle: dict[Backend, list[tuple[float, Upstream]]] = {}  # by the time that each expires
        self.trust: dict[Path | None, SSLContext] = {}  # by tls.backend_ca

    def holds_idle(self, backend: Backend) -> bool:
        return bool(self._idle.get(backend))

    def take(self, backend: Backend, now: float) -> Upstream | None:
        idle = self._idle.get(backend)
        while idle:
            expires_at, upstream = idle.pop()
            if now < expires_at and not upstream.transport.is_closing():
                return upstream
            upstream.close()
        return None

    def keep(self, backend: Backend, upstream: Upstream, until: float) -> None:
        upstream.listener = None
        self._idle.setdefault(backend, []).append((until, upstream))

    def drop(self, backend: Backend) -> None:
        for _, upstream in self._idle.pop(backend, ()):
            upstream.close()

    def expire(self, now: float) -> None:
        for backend, idle in list(self._idle.items()):
            while idle and idle[0][0] <= (math.inf if backend.removed else now):
                idle.pop(0)[1].close(flush=True)
            if not idle:
                del self._idle[backend]

    async def open(self, backend: Backend, settings: PoolSettings, timeout: float | None) -> Upstream:
        tls = TlsSession(self.trust[settings.tls.backend_ca], backend.hostname) if backend.secure else None
        upstream, loop = Upstream(self._buffers, self._outbox, tls), asyncio.get_running_loop()
        async with asyncio.timeout(timeout):
            if path := backend.spec.socket_path:
                await loop.create_unix_connection(lambda: upstream, path)
            else:
                await loop.create_connection(lambda: upstream, backend.address, backend.port)
            try:
                await upstream.shake_hands()
            except BaseException:
                upstream.close()
                raise
        if upstream.closing:
            raise ConnectionResetError("it closed the connection at once")
        return upstream
