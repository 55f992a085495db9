"""Looks up the names of a pool's backends, and follows their addresses as they change."""

import asyncio
import contextlib
import ipaddress
import logging
import math
import socket
from collections.abc import Callable
from urllib.parse import urlsplit

from cardlb_service.config.backend_spec import BackendSpec
from cardlb_service.pool.backend import Backend, Discovered
from cardlb_service.pool.backends import Backends

log = logging.getLogger("cardlb")

_STARVED_SECONDS = 0.5  # between look-ups of a name that has had no address, or while no backend is usable


async def resolve(host: str) -> list[str]:
    """IPv4 addresses if there are any, since a machine that has both kinds is still one worker."""
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    four = {str(entry[4][0]) for entry in found if entry[0] == socket.AF_INET}
    return sorted(four or {str(entry[4][0]) for entry in found}, key=_order)


async def resolve_ipv6(host: str) -> list[str]:
    loop = asyncio.get_running_loop()
    found = await loop.getaddrinfo(host, None, family=socket.AF_INET6, type=socket.SOCK_STREAM)
    return list({str(entry[4][0]) for entry in found})


def _order(address: str) -> tuple[int, int]:
    parsed = ipaddress.ip_address(address)
    return parsed.version, int(parsed)


class Discovery:
    def __init__(self, backends: Backends, clock: Callable[[], float]) -> None:
        self._backends, self._clock = backends, clock
        self._lookups: dict[str, asyncio.Task[None]] = {}  # one at a time for each name, however slow
        self._failing: set[str] = set()
        self._asked_at = self._hurried_at = -math.inf
        self._specs: list[BackendSpec] | None = None  # as they were at the last tick
        self._changed = False  # since the backends were last told
        self._missing_since: dict[str, dict[str, float]] = {}  # by URL and address
        self._taken: dict[str, dict[str, str]] = {}
        self.holder: Callable[[BackendSpec], str | None] = lambda spec: None  # the other pool that has it
        self.apply: Callable[[], None] = lambda: backends.configure(backends.settings)

    async def start(self) -> None:
        """Wait briefly for the first answers, so that the first requests meet the whole pool."""
        self.tick(self._clock())
        if self._lookups:
            await asyncio.wait(self._lookups.values(), timeout=2)
        self._apply_changes()

    def tick(self, now: float) -> None:
        self._apply_changes()
        backends, interval = self._backends, self._backends.settings.discovery_interval
        configured, self._specs = self._specs is not backends.settings.backends, backends.settings.backends
        if configured or now >= self._asked_at + interval:
            self._asked_at = self._hurried_at = now
            self._ask(self._specs)
        elif now >= self._hurried_at + _STARVED_SECONDS:
            self._hurried_at = now
            self._ask([b.spec for b in backends if b.unresolved] if backends.usable else self._specs)

    def close(self) -> None:
        for task in self._lookups.values():
            task.cancel()

    def _ask(self, specs: list[BackendSpec]) -> None:
        self._lookups = {url: task for url, task in self._lookups.items() if not task.done()}
        for spec in specs:
            if spec.discoverable and spec.url not in self._lookups:
                self._lookups[spec.url] = asyncio.create_task(self._follow(spec))

    def _apply_changes(self) -> None:
        """It reads every backend, so the answers of one tick are taken in one go."""
        if self._changed:
            self._changed = False
            self.apply()

    async def _follow(self, spec: BackendSpec) -> None:
        await self._look_up(spec)
        if len(self._lookups) == 1:
            self._apply_changes()
        backend = self._backends.by_url.get(spec.url)
        if backend and backend.shown_url != backend.url and _nothing_listens(backend):
            await _try_other_family(backend)

    async def _look_up(self, spec: BackendSpec) -> None:
        url, names = spec.url, self._backends.names
        try:
            found, reason = await resolve(urlsplit(url).hostname or ""), "it has no address"
        except OSError as error:
            found, reason = [], str(error)
        if taken := {
            address: name for address in found if (name := self.holder(Discovered.at(address, spec)))
        }:
            reason = "other pools have all its addresses"
            found = [address for address in found if address not in taken]
            if taken != self._taken.get(url):
                log.warning("%s is left without the addresses that other pools have: %s", url, taken)
        self._taken[url] = taken
        known = names.addresses.get(url)
        if not found:
            if url not in self._failing:
                log.warning("cannot resolve %s, so its backends stay as they are: %s", url, reason)
            self._failing.add(url)
            if taken and known != [] and url not in names.expanded:
                # It may be a virtual host, which only its name tells from the other pool's backend.
                names.record(url, [], several=False)
                self._changed = True
            elif known is None and (backend := self._backends.by_url.get(url)):
                backend.trouble = f"its name cannot be resolved: {reason}"
            return
        self._failing.discard(url)
        several = url in names.expanded or len(found) + len(taken) > 1
        if several:
            found = sorted([*found, *self._kept(spec, set(known or ()) - {*found, *taken})], key=_order)
        if found != known or several != (url in names.expanded):
            if several or known:
                log.info("%s has %d address(es) now", url, len(found))
            names.record(url, found, several)
            self._changed = True

    def _kept(self, spec: BackendSpec, missing: set[str]) -> list[str]:
        """Some DNS services give only a few of a name's addresses at a time."""
        now, before = self._clock(), self._missing_since.get(spec.url, {})
        since = self._missing_since[spec.url] = {address: before.get(address, now) for address in missing}
        return [
            address
            for address in missing
            if now < since[address] + self._backends.settings.discovery_keep
            and (backend := self._backends.by_url.get(Discovered.at(address, spec).url))
            and (backend.healthy or backend.suspected)
        ]


def _nothing_listens(backend: Backend) -> bool:
    return backend.loading and backend.failing_since < math.inf and backend.trial_at == math.inf


async def _try_other_family(backend: Backend) -> None:
    """A name's only machine may listen on IPv6 alone. Its IPv4 address is its identity all the same."""
    own, found = urlsplit(backend.url).hostname or "", []
    if backend.address == own:
        with contextlib.suppress(OSError):
            found = await resolve_ipv6(backend.hostname)
    if _nothing_listens(backend):
        backend.address = found[0] if len(found) == 1 else own
