"""Turns a backend name with several addresses into one backend for each, and follows it as it changes."""

import asyncio
import ipaddress
import logging
import math
import socket
from collections.abc import Callable
from urllib.parse import urlsplit

from cardlb_service.config.backend_spec import BackendSpec
from cardlb_service.pool.backend import Discovered
from cardlb_service.pool.backends import Backends

log = logging.getLogger("cardlb")

_STARVED_SECONDS = 0.5  # between look-ups while no backend is usable


async def resolve(host: str) -> list[str]:
    """IPv4 addresses if there are any, since a machine that has both kinds is still one worker."""
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    four = {str(entry[4][0]) for entry in found if entry[0] == socket.AF_INET}
    return sorted(four or {str(entry[4][0]) for entry in found}, key=_order)


def _order(address: str) -> tuple[int, int]:
    parsed = ipaddress.ip_address(address)
    return parsed.version, int(parsed)


class Discovery:
    """A name stays one plain backend until it first has several addresses."""

    def __init__(self, backends: Backends, clock: Callable[[], float]) -> None:
        self._backends, self._clock = backends, clock
        self._lookups: dict[str, asyncio.Task[None]] = {}  # one at a time for each name, however slow
        self._failing: set[str] = set()
        self._asked_at = -math.inf
        self._missing_since: dict[str, dict[str, float]] = {}  # by URL and address
        self._taken: dict[str, dict[str, str]] = {}
        self.holder: Callable[[BackendSpec], str | None] = lambda spec: None  # the other pool that has it

    async def start(self) -> None:
        """Wait briefly for the first answers, so that the first requests meet the whole pool."""
        self.tick(self._clock())
        if self._lookups:
            await asyncio.wait(self._lookups.values(), timeout=2)

    def tick(self, now: float) -> None:
        interval = self._backends.settings.discovery_interval
        if now < self._asked_at + (interval if self._backends.usable else min(interval, _STARVED_SECONDS)):
            return
        self._asked_at = now
        self._lookups = {url: task for url, task in self._lookups.items() if not task.done()}
        for spec in self._backends.settings.backends:
            if spec.discoverable and spec.url not in self._lookups:
                self._lookups[spec.url] = asyncio.create_task(self._look_up(spec))

    def close(self) -> None:
        for task in self._lookups.values():
            task.cancel()

    async def _look_up(self, spec: BackendSpec) -> None:
        url = spec.url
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
        if not found:
            if url not in self._failing:
                log.warning("cannot resolve %s, so its backends stay as they are: %s", url, reason)
            self._failing.add(url)
            return
        self._failing.discard(url)
        known = self._backends.addresses.get(url)
        found = sorted([*found, *self._kept(spec, set(known or ()) - {*found, *taken})], key=_order)
        if found != known and (known or taken or len(found) > 1):
            log.info("%s has %d address(es) now", url, len(found))
            self._backends.addresses[url] = found
            self._backends.configure(self._backends.settings)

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
