"""Which backends exist and which may take jobs. It keeps the dispatcher's workers in step with them."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from cardlb import Dispatcher, Thresholds
from cardlb_service.backend import Backend
from cardlb_service.config import Config
from cardlb_service.discovery import expand

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange
    from cardlb_service.shared.ledger import SharedLedger

log = logging.getLogger("cardlb")

# A dying process may still accept a connection. This long after a failure it surely does not.
_SETTLE_SECONDS = 0.1


class BackendPool:
    def __init__(self, config: Config, clock: Callable[[], float]) -> None:
        self.config, self._clock = config, clock
        self.backends: dict[str, Backend] = {}
        self.leaving: dict[str, Backend] = {}  # removed, but still running something
        self.usable: list[Backend] = []
        self.addresses: dict[str, list[str]] = {}  # of the URLs whose names have had several
        self.revision = 0  # counts the changes to the backends and their health
        self.learned_speeds: Mapping[int, float] = {}
        self.dispatcher: Dispatcher[Exchange] = Dispatcher(
            [], config.policy, send_at_once=config.queue == "worker"
        )
        self.ledger: Dispatcher[Exchange] | SharedLedger = self.dispatcher

    @property
    def ready(self) -> bool:
        return any(backend.healthy for backend in self.usable)

    def submit(self, job: "Exchange", now: float) -> None:
        for started in self.ledger.submit(job, now):
            started.send(now)

    def release(self, job: "Exchange", now: float) -> None:
        for started in self.ledger.release(job, now):
            started.send(now)

    def set_policy(self, policy: str, thresholds: Thresholds | None, blind: bool) -> None:
        self._send(self.dispatcher.set_policy(policy, thresholds, self._clock(), blind=blind))

    def configure(self, config: Config) -> None:
        self.config = config
        # A backend that comes back is the same object, so its running job is still charged to it.
        known = self.leaving | self.backends
        self.backends = {}
        for spec in expand(config.backends, self.addresses):
            if spec.url in self.backends:  # two names for one address
                continue
            backend = self.backends[spec.url] = known.pop(spec.url) if spec.url in known else Backend(spec)
            backend.spec = spec
            backend.enabled |= spec.url in self.leaving
        self.leaving = known
        self.refresh()

    def refresh(self) -> None:
        """Hand the dispatcher the workers that may take jobs now."""
        self.revision += 1
        for backend in self.backends.values():
            speed = backend.spec.speed or self.learned_speeds.get(backend.number, 1.0)
            backend.resize(backend.spec.slots or self.config.slots, speed)
        enabled = [backend for backend in self.backends.values() if backend.enabled]
        # With none healthy, trying them all beats refusing: the checks may be wrong, or out of date.
        self.usable = [backend for backend in enabled if backend.healthy] or enabled
        most = max((backend.slots for backend in self.usable), default=0)
        workers = [b.workers[slot] for slot in range(most) for b in self.usable if slot < b.slots]
        self._send(self.dispatcher.set_workers(workers, self._clock()))

    def mark(self, backend: Backend, trouble: str | None, *, suspected: bool = False) -> None:
        """Take a backend out for the given reason, or with None bring it back."""
        changed = backend.healthy != (trouble is None)
        backend.trouble, backend.suspected = trouble, suspected
        if changed:
            if trouble:
                log.warning("backend %s is out: %s", backend.url, trouble)
            else:
                log.info("backend %s is back", backend.url)
            self.refresh()

    def report_success(self, backend: Backend) -> None:
        backend.failures = backend.ejections = 0

    def report_error(self, backend: Backend, answer: str) -> None:
        """The backend is alive, but its answer was an error."""
        backend.failures += 1
        # Clients can provoke errors, so these alone never leave more than half of the pool out.
        if self._keeps_failing(backend) and self._can_spare(lambda other: not other.healthy):
            trouble = f"{backend.failures} requests failed in a row, the last with {answer}"
            self._bar(backend, trouble, eject=True, suspected=True)

    def report_broken(self, backend: Backend, trouble: str) -> None:
        """A request got no whole reply. The backend may be dying, or a client may have provoked it."""
        backend.connections.expire(math.inf)
        self.report_error(backend, "no whole reply")
        if self._can_spare(lambda other: other.suspected):
            self._bar(backend, trouble, eject=False, suspected=True)

    def report_unreachable(self, backend: Backend, trouble: str) -> None:
        backend.connections.expire(math.inf)
        backend.failures += 1
        self._bar(backend, trouble, eject=self._keeps_failing(backend), suspected=False)

    def tidy(self, now: float) -> None:
        for backend in self.backends.values():
            backend.connections.expire(now)
        for url, backend in list(self.leaving.items()):
            backend.connections.expire(math.inf)
            if not backend.active:
                del self.leaving[url]

    def _keeps_failing(self, backend: Backend) -> bool:
        return backend.failures >= self.config.health.request_failures

    def _can_spare(self, is_out: Callable[[Backend], bool]) -> bool:
        enabled = [backend for backend in self.backends.values() if backend.enabled]
        return 2 * (sum(map(is_out, enabled)) + 1) <= len(enabled)

    def _bar(self, backend: Backend, trouble: str, *, eject: bool, suspected: bool) -> None:
        """Nothing more goes there until a later probe has found the backend alive."""
        if backend.healthy:
            ejection = self.config.health.ejection * 2 ** min(backend.ejections, 4)
            backend.barred_until = self._clock() + (ejection if eject else _SETTLE_SECONDS)
            backend.ejections += eject
            self.mark(backend, trouble, suspected=suspected)

    def _send(self, jobs: Sequence["Exchange"]) -> None:
        for job in jobs:
            job.send(self._clock())
