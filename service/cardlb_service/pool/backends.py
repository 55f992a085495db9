"""Which backends a pool has, and which of them may take jobs: their ejection and their return."""

import logging
from collections.abc import Callable, Iterator, Mapping

from cardlb import Worker
from cardlb_service.config.settings import BackendSpec, PoolSettings
from cardlb_service.pool.backend import Backend, Discovered

log = logging.getLogger("cardlb")

# A dying process may still accept a connection. This long after a failure it surely does not.
_SETTLE_SECONDS = 0.1
_WORKER_FAULTS = frozenset([500, 502, 503, 504])


class Backends:
    """`changed` is given the workers that may take jobs, whenever they may have changed."""

    def __init__(
        self, settings: PoolSettings, clock: Callable[[], float], changed: Callable[[list[Worker]], None]
    ) -> None:
        self.settings, self._clock, self._changed = settings, clock, changed
        self.by_url: dict[str, Backend] = {}
        self.leaving: dict[str, Backend] = {}  # removed, but still running something
        self.endpoints: set[tuple[str, int]] = set()
        self.usable: list[Backend] = []
        self.addresses: dict[str, list[str]] = {}  # of the URLs whose names have had several
        self.revision = 0  # counts the changes to the backends and their health
        self._learned_speeds: Mapping[int, float] = {}

    def __iter__(self) -> Iterator[Backend]:
        return iter(self.by_url.values())

    def __len__(self) -> int:
        return len(self.by_url)

    @property
    def ready(self) -> bool:
        return any(backend.healthy for backend in self.usable)

    def configure(self, settings: PoolSettings) -> None:
        self.settings = settings
        # A backend that comes back is the same object, so its running job is still charged to it.
        known = self.leaving | self.by_url
        self.by_url = {}
        for spec in self._expanded():
            if spec.url in self.by_url:  # two names for one address
                continue
            backend = self.by_url[spec.url] = known.pop(spec.url) if spec.url in known else Backend(spec)
            backend.spec, backend.enabled, backend.removed = spec, backend.enabled or backend.removed, False
        self.leaving = known
        for backend in known.values():
            backend.removed, backend.usable = True, False
        self.endpoints = {backend.spec.endpoint for backend in self}
        self._refresh()

    def learn_speeds(self, speeds: Mapping[int, float]) -> None:
        if speeds != self._learned_speeds:
            self._learned_speeds = speeds
            self._refresh()

    def set_enabled(self, backend: Backend, enabled: bool) -> None:
        backend.enabled = enabled
        self._refresh()

    def mark(self, backend: Backend, trouble: str | None, *, suspected: bool = False) -> None:
        """Take a backend out for the given reason, or with None bring it back."""
        changed = backend.healthy != (trouble is None)
        backend.trouble, backend.suspected = trouble, suspected
        if changed:
            if trouble:
                log.warning("backend %s is out: %s", backend.url, trouble)
            else:
                log.info("backend %s is back", backend.url)
            self._refresh()

    def report_status(self, backend: Backend, status: int) -> None:
        if status in _WORKER_FAULTS:
            self.report_error(backend, str(status))
        else:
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
        self.report_error(backend, "no whole reply")
        if self._can_spare(lambda other: other.suspected):
            self._bar(backend, trouble, eject=False, suspected=True)

    def report_unreachable(self, backend: Backend, trouble: str) -> None:
        backend.failures += 1
        self._bar(backend, trouble, eject=self._keeps_failing(backend), suspected=False)
        backend.suspected = False  # if it was out already, there is no more doubt

    def tidy(self) -> None:
        if self.leaving:
            self.leaving = {url: backend for url, backend in self.leaving.items() if backend.active}

    def _expanded(self) -> Iterator[BackendSpec]:
        for spec in self.settings.backends:
            if spec.url not in self.addresses or not spec.discover:
                yield spec
                continue
            yield from (Discovered.at(address, spec) for address in self.addresses[spec.url])

    def _refresh(self) -> None:
        self.revision += 1
        for backend in self:
            speed = backend.spec.speed or self._learned_speeds.get(backend.number, 1.0)
            backend.resize(backend.spec.slots or self.settings.slots, speed)
        enabled = [backend for backend in self if backend.enabled]
        # With none healthy, trying them all beats refusing: the checks may be wrong, or out of date.
        self.usable = [backend for backend in enabled if backend.healthy] or enabled
        usable = set(self.usable)
        for backend in self:
            backend.usable = backend in usable
        most = max((backend.slots for backend in self.usable), default=0)
        self._changed([b.workers[slot] for slot in range(most) for b in self.usable if slot < b.slots])

    def _keeps_failing(self, backend: Backend) -> bool:
        return backend.failures >= self.settings.health.request_failures

    def _can_spare(self, is_out: Callable[[Backend], bool]) -> bool:
        enabled = [backend for backend in self if backend.enabled]
        return 2 * (sum(map(is_out, enabled)) + 1) <= len(enabled)

    def _bar(self, backend: Backend, trouble: str, *, eject: bool, suspected: bool) -> None:
        """Nothing more goes there until a later probe has found the backend alive."""
        if backend.healthy:
            ejection = self.settings.health.ejection * 2 ** min(backend.ejections, 4)
            backend.barred_until = self._clock() + (ejection if eject else _SETTLE_SECONDS)
            backend.ejections += eject
            self.mark(backend, trouble, suspected=suspected)
