"""Active health checks. They change a backend's health and never touch the ledger."""

import asyncio
import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol
from weakref import WeakKeyDictionary

from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.backends import Backends

Verdict = Literal["alive", "silent", "failed"]
# A large pool's probes, all at once, would stall forwarding and time each other out.
_PROBES_A_TICK = 20


class Prober(Protocol):
    """Whoever has the sockets."""

    async def probe(self, backend: Backend, settings: PoolSettings) -> int:
        """The status of the answer. Raises OSError if there is none."""

    def holds_connection(self, backend: Backend) -> bool:
        """Whether an idle connection to it is open."""


@dataclass
class _Record:
    due_at: float = 0.0
    probed_at: float = 0.0
    probing: bool = False
    failures: int = 0
    answers_while_busy: bool = False
    # Probes left unanswered would fill a one-at-a-time server's listen queue, so they pause for this job.
    silent_during: int | None = None


def _due_at(backend: Backend, record: _Record) -> float:
    """The end of a bar brings the next probe forward."""
    barred = record.probed_at < backend.barred_until
    return min(record.due_at, backend.barred_until) if barred else record.due_at


class HealthChecker:
    def __init__(self, backends: Backends, clock: Callable[[], float], prober: Prober) -> None:
        self._backends, self._clock, self._prober = backends, clock, prober
        self._records: WeakKeyDictionary[Backend, _Record] = WeakKeyDictionary()
        self._probes: set[asyncio.Task[None]] = set()
        self._scan_at, self._scanned_revision = 0.0, -1

    def tick(self, now: float) -> None:
        backends = self._backends
        if now < self._scan_at and backends.revision == self._scanned_revision:
            return
        self._scan_at, self._scanned_revision = math.inf, backends.revision
        due = []
        for backend in backends:
            record = self._records.get(backend) or self._records.setdefault(backend, _Record())
            if record.probing:
                continue
            if now < _due_at(backend, record):
                self._scan_at = min(self._scan_at, _due_at(backend, record))
            elif backend.healthy and backend.active and record.silent_during == backend.finished:
                self._scan_at = min(self._scan_at, now + backends.settings.health.interval)
            else:
                due.append((backend, record))
        if len(due) > _PROBES_A_TICK:
            self._scan_at = now
        for backend, record in heapq.nsmallest(_PROBES_A_TICK, due, key=lambda pair: _due_at(*pair)):
            record.probing, record.probed_at = True, now
            task = asyncio.create_task(self._check(backend, record))
            self._probes.add(task)
            task.add_done_callback(self._probes.discard)

    async def close(self) -> None:
        for task in self._probes:
            task.cancel()
        await asyncio.gather(*self._probes, return_exceptions=True)

    async def _check(self, backend: Backend, record: _Record) -> None:
        health, active, finished = self._backends.settings.health, backend.active, backend.finished
        held_open = self._prober.holds_connection(backend)  # a one-at-a-time server may be waiting on it
        try:
            verdict, reason = await self._probe(backend)
        finally:
            record.probing, record.due_at = False, self._clock() + health.interval
            self._scan_at = min(self._scan_at, _due_at(backend, record))
        if verdict == "alive":
            record.failures = 0
            record.answers_while_busy |= active >= backend.slots and await self._still_running(
                backend, finished
            )
            if record.probed_at >= backend.barred_until:
                self._backends.mark(backend, None)
            return
        busy = active or backend.active or backend.finished != finished or held_open
        if verdict == "silent" and busy and not record.answers_while_busy:
            record.silent_during = finished
            return
        record.failures += 1
        if record.failures >= health.probe_failures:
            self._backends.mark(backend, reason)

    @staticmethod
    async def _still_running(backend: Backend, finished: int) -> bool:
        await asyncio.sleep(0.05)  # the probe may have slipped in just before or after the job
        return backend.active > 0 and backend.finished == finished

    async def _probe(self, backend: Backend) -> tuple[Verdict, str]:
        settings = self._backends.settings
        try:
            async with asyncio.timeout(settings.health.timeout):
                status = await self._prober.probe(backend, settings)
        except TimeoutError:
            return "silent", f"its health check has no answer in {settings.health.timeout:g} s"
        except OSError as error:
            return "failed", f"its health check fails: {error.strerror or error}"
        # A server with no such path, or no GET at all (501), has still answered.
        return "alive" if status < 500 or status == 501 else "failed", f"its health check answers {status}"
