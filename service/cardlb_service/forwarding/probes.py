"""Sends the health probes that pools ask for."""

import asyncio

from cardlb_service.config.settings import PoolSettings
from cardlb_service.forwarding.dialer import Dialer
from cardlb_service.pool.backend import Backend
from cardlb_service.wire.heads import HeadReader, ReplyHead
from cardlb_service.wire.refusal import Refusal

_REQUEST = b"GET %b HTTP/1.1\r\nHost: %b\r\nUser-Agent: cardlb-health\r\nConnection: close\r\n\r\n"


class HttpProber:
    def __init__(self, dialer: Dialer) -> None:
        self._dialer = dialer

    def holds_connection(self, backend: Backend) -> bool:
        return self._dialer.holds_idle(backend)

    async def probe(self, backend: Backend, settings: PoolSettings) -> int:
        upstream = await self._dialer.open(backend, settings, timeout=None)
        try:
            answer = upstream.listener = _Answer(settings.limits.head_bytes)
            upstream.write(_REQUEST % (settings.health.path.encode(), backend.authority))
            return await answer.status
        finally:
            upstream.close(flush=True)


class _Answer:
    """Listens to a connection up to the head of its final reply."""

    def __init__(self, head_bytes: int) -> None:
        self._heads = HeadReader(head_bytes)
        self.status: asyncio.Future[int] = asyncio.get_running_loop().create_future()

    def backend_data(self, data: bytes) -> None:
        try:
            while data and not self.status.done():
                raw, data = self._heads.feed(data)
                if raw is not None and (status := ReplyHead(raw).status) >= 200:
                    self.status.set_result(status)
        except Refusal as fault:
            self.status.set_exception(ConnectionError(f"its reply is not valid: {fault.detail}"))

    def backend_closed(self, clean: bool) -> None:
        if not self.status.done():
            self.status.set_exception(ConnectionError("it closed the connection without an answer"))

    def backend_congested(self) -> None:
        pass
