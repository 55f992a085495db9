"""Which backends exist and which may take jobs. It keeps the dispatcher's workers in step with them."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

from cardlb import Dispatcher, Thresholds
from cardlb_service.backend import Backend
from cardlb_service.config import BackendSpec, Config

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange

log = logging.getLogger("cardlb")

# A dying process may still accept a connection. This long after a failure it surely does not.
_SETTLE_SECONDS = 0.1


class BackendPool:
    def __init__(self, config: Config, clock: Callable[[], float]) -> None:
        self._config, self._clock = config, clock
        self.backends: dict[str, Backend] = {}
        self.leaving: dict[str, Backend] = {}  # removed, but still running something
        self.usable: list[Backend] = []
        self.learned_speeds: Mapping[int, float] = {}
        self.dispatcher: Dispatcher[Exchange] = Dispatcher(
            [], config.policy, send_at_once=config.queue == "worker"
        )

    @property
    def ready(self) -> bool:
        return any(backend.healthy for backend in self.usable)

    def submit(self, job: "Exchange", now: float) -> None:
        for started in self.dispatcher.submit(job, now):
            started.send(now)

    def release(self, job: "Exchange", now: float) -> None:
        for started in self.dispatcher.release(job, now):
            started.send(now)

    def set_policy(self, policy: str, thresholds: Thresholds | None) -> None:
        self._send(self.dispatcher.set_policy(policy, thresholds, self._clock()))

    def configure(self, config: Config) -> None:
        self._config = config
        self.set_backends(config.backends)

    def set_backends(self, specs: Iterable[BackendSpec]) -> None:
        # A backend that comes back is the same object, so its running job is still charged to it.
        known = self.leaving | self.backends
        self.backends = {}
        for spec in specs:
            backend = self.backends[spec.url] = known.pop(spec.url) if spec.url in known else Backend(spec)
            backend.spec = spec
            backend.enabled |= spec.url in self.leaving
        self.leaving = known
        self.refresh()

    def refresh(self) -> None:
        """Hand the dispatcher the workers that may take jobs now."""
        for backend in self.backends.values():
            speed = backend.spec.speed or self.learned_speeds.get(backend.number, 1.0)
            backend.resize(backend.spec.slots or self._config.slots, speed)
        enabled = [backend for backend in self.backends.values() if backend.enabled]
        # With none healthy, trying them all beats refusing: the checks may be wrong, or out of date.
        self.usable = [backend for backend in enabled if backend.healthy] or enabled
        most = max((backend.slots for backend in self.usable), default=0)
        workers = [b.workers[slot] for slot in range(most) for b in self.usable if slot < b.slots]
        self._send(self.dispatcher.set_workers(workers, self._clock()))

    def mark(self, backend: Backend, trouble: str | None) -> None:
        """Take a backend out for the given reason, or with None bring it back."""
        changed = backend.healthy != (trouble is None)
        backend.trouble = trouble
        if changed:
            if trouble:
                log.warning("backend %s is out: %s", backend.url, trouble)
            else:
                log.info("backend %s is back", backend.url)
            self.refresh()

    def report_success(self, backend: Backend) -> None:
        backend.failures = backend.ejections = 0

    def report_error_status(self, backend: Backend, status: int) -> None:
        backend.failures += 1
        # Clients can provoke errors, so these alone never take out more than half of the pool.
        out = sum(not other.healthy for other in self.backends.values())
        if backend.failures >= self._config.health.request_failures and 2 * (out + 1) <= len(self.backends):
            self._eject(backend, f"{backend.failures} requests failed in a row, the last with {status}")

    def report_broken(self, backend: Backend, trouble: str) -> None:
        """A connection failed. Nothing more goes there until a probe has found the backend alive."""
        backend.connections.expire(math.inf)
        backend.failures += 1
        if backend.healthy and backend.failures >= self._config.health.request_failures:
            self._eject(backend, trouble)
        elif backend.healthy:
            backend.barred_until = self._clock() + _SETTLE_SECONDS
            self.mark(backend, trouble)

    def tidy(self, now: float) -> None:
        for backend in self.backends.values():
            backend.connections.expire(now)
        for url, backend in list(self.leaving.items()):
            backend.connections.expire(math.inf)
            if not backend.active:
                del self.leaving[url]

    def _eject(self, backend: Backend, trouble: str) -> None:
        if backend.healthy:
            backend.barred_until = self._clock() + self._config.health.ejection * 2 ** min(
                backend.ejections, 4
            )
            backend.ejections += 1
            self.mark(backend, trouble)

    def _send(self, jobs: Sequence["Exchange"]) -> None:
        for job in jobs:
            job.send(self._clock())
