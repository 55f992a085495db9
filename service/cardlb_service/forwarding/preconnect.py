"""Connects early to a busy backend that closes after each reply, so that its next job can go at once.

Nothing is sent early, since a server may start on a request before its last byte. And a server may give its
only worker to the empty connection, so one that no job takes at once is closed.
"""

import asyncio
import contextlib
import itertools
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from cardlb_service.config.settings import PoolSettings
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool

_CANDIDATES = 16  # backends that are compared for one connection

Opener = Callable[[Backend, PoolSettings], Awaitable[Upstream]]


@dataclass(slots=True)
class _Spare:
    pool: Pool
    until: float
    task: asyncio.Task[None] | None = None
    upstream: Upstream | None = None


class Preconnector:
    def __init__(self, open_connection: Opener) -> None:
        self._open = open_connection
        self.busy: dict[Backend, Pool] = {}  # those that could use a spare connection, and have none
        self.spares: dict[Backend, _Spare] = {}

    def started(self, backend: Backend, pool: Pool, now: float) -> None:
        """A request has been sent to a backend whose last reply closed its connection."""
        # With replicas or several slots, the next job here may not be ours to send.
        # And a busy worker cannot answer a TLS handshake.
        if (
            (backend.max_slots or backend.slots) == backend.active == 1
            and pool.shared is None
            and not backend.secure
        ):
            self.busy[backend] = pool
            self.prepare(pool, now)

    def prepare(self, pool: Pool, now: float) -> None:
        """Open one more if more jobs wait than there are spares, to the backend that should be free first."""
        waiting, some = pool.dispatcher.waiting, itertools.islice(self.spares.values(), _CANDIDATES)
        if not waiting or waiting <= sum(spare.pool is pool for spare in some):
            return
        ours = [each for each in itertools.islice(self.busy, _CANDIDATES) if self.busy[each] is pool]
        if ours:
            backend = min(ours, key=lambda each: each.workers[0].work(now))
            del self.busy[backend]
            spare = self.spares[backend] = _Spare(pool, now + pool.settings.timeouts.backend_idle)
            spare.task = asyncio.create_task(self._connect(backend, spare))

    def take(self, backend: Backend) -> Upstream | None:
        spare = self.spares.get(backend)
        if spare is None or spare.upstream is None or spare.upstream.closing:
            self.drop(backend)
            return None
        return self.spares.pop(backend).upstream

    def ended(self, backend: Backend) -> None:
        """Its job has ended. A spare that no job takes within this turn of the event loop is closed."""
        self.busy.pop(backend, None)
        if (spare := self.spares.get(backend)) is not None:
            asyncio.get_running_loop().call_soon(self._drop_if_unused, backend, spare)

    def drop(self, backend: Backend) -> None:
        if (spare := self.spares.pop(backend, None)) is not None:
            if spare.upstream is not None:
                spare.upstream.close()
            elif spare.task is not None:
                spare.task.cancel()

    def expire(self, now: float) -> None:
        for backend in [backend for backend, spare in self.spares.items() if spare.until <= now]:
            self.drop(backend)

    def _drop_if_unused(self, backend: Backend, spare: _Spare) -> None:
        if self.spares.get(backend) is spare:
            self.drop(backend)

    async def _connect(self, backend: Backend, spare: _Spare) -> None:
        with contextlib.suppress(OSError):  # the job will connect for itself, and report what is wrong
            spare.upstream = await self._open(backend, spare.pool.settings)
            spare.upstream.keep_alive(spare.pool.settings.timeouts.keepalive)
