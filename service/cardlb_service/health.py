"""Active health checks. They change a backend's health and never touch the ledger."""

import asyncio
import heapq
import math
import ssl
from dataclasses import dataclass
from typing import Literal
from weakref import WeakKeyDictionary

import httpx

from cardlb_service.backend import Backend
from cardlb_service.proxy import Proxy

Verdict = Literal["alive", "silent", "failed"]
# A large pool's probes, all at once, would stall forwarding and time each other out.
_PROBES_A_TICK = 20


@dataclass
class _Record:
    due_at: float = 0.0
    probed_at: float = 0.0
    probing: bool = False
    failures: int = 0
    answers_while_busy: bool = False
    # Probes left unanswered would fill a one-at-a-time server's listen queue, so they pause for this job.
    silent_during: int | None = None
    # One each, since a shared httpx pool costs time quadratic in its connections.
    transport: httpx.AsyncHTTPTransport | None = None
    tls: ssl.SSLContext | None = None


def _due_at(backend: Backend, record: _Record) -> float:
    """The end of a bar brings the next probe forward."""
    barred = record.probed_at < backend.barred_until
    return min(record.due_at, backend.barred_until) if barred else record.due_at


class HealthChecker:
    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._records: WeakKeyDictionary[Backend, _Record] = WeakKeyDictionary()
        self._probes: set[asyncio.Task[None]] = set()
        self._scan_at, self._scanned_revision = 0.0, -1

    def tick(self, now: float) -> None:
        pool = self._proxy.pool
        if now < self._scan_at and pool.revision == self._scanned_revision:
            return
        self._scan_at, self._scanned_revision = math.inf, pool.revision
        due = []
        for backend in pool.backends.values():
            record = self._records.get(backend) or self._records.setdefault(backend, _Record())
            if record.probing:
                continue
            if now < _due_at(backend, record):
                self._scan_at = min(self._scan_at, _due_at(backend, record))
            elif backend.healthy and backend.active and record.silent_during == backend.finished:
                self._scan_at = min(self._scan_at, now + self._proxy.config.health.interval)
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
        proxy = self._proxy
        health, active, finished = proxy.config.health, backend.active, backend.finished
        held_open = bool(backend.connections)  # a one-at-a-time server may be waiting on it
        try:
            verdict, reason = await self._probe(backend, record)
        finally:
            record.probing, record.due_at = False, proxy.clock() + health.interval
            self._scan_at = min(self._scan_at, _due_at(backend, record))
        if verdict == "alive":
            record.failures = 0
            record.answers_while_busy |= active >= backend.slots and await self._still_running(
                backend, finished
            )
            if record.probed_at >= backend.barred_until:
                proxy.pool.mark(backend, None)
            return
        busy = active or backend.active or backend.finished != finished or held_open
        if verdict == "silent" and busy and not record.answers_while_busy:
            record.silent_during = finished
            return
        record.failures += 1
        if record.failures >= health.probe_failures:
            proxy.pool.mark(backend, reason)

    @staticmethod
    async def _still_running(backend: Backend, finished: int) -> bool:
        await asyncio.sleep(0.05)  # the probe may have slipped in just before or after the job
        return backend.active > 0 and backend.finished == finished

    async def _probe(self, backend: Backend, record: _Record) -> tuple[Verdict, str]:
        health, tls = self._proxy.config.health, self._proxy.backend_tls
        if record.transport is None or record.tls is not tls:
            record.transport, record.tls = httpx.AsyncHTTPTransport(verify=tls, trust_env=False), tls
        fields = {"Host": backend.authority.decode(), "User-Agent": "cardlb-health", "Connection": "close"}
        tls_name = {"sni_hostname": backend.hostname}
        try:
            request = httpx.Request("GET", backend.url + health.path, headers=fields, extensions=tls_name)
            async with asyncio.timeout(health.timeout):
                reply = await record.transport.handle_async_request(request)
                await reply.aclose()
            # A server with no such path, or no GET at all (501), has still answered.
            alive = reply.status_code < 500 or reply.status_code == 501
            return "alive" if alive else "failed", f"its health check answers {reply.status_code}"
        except TimeoutError:
            return "silent", f"its health check has no answer in {health.timeout:g} s"
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            return "failed", f"its health check fails: {str(error) or type(error).__name__}"
