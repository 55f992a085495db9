"""Turns a backend name with several addresses into one backend for each, and follows it as it changes."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import Callable
from urllib.parse import urlsplit

from cardlb_service.config.settings import BackendSpec
from cardlb_service.pool.backend import Discovered
from cardlb_service.pool.backends import Backends

log = logging.getLogger("cardlb")


async def resolve(host: str) -> list[str]:
    """IPv4 addresses if there are any, since a machine that has both kinds is still one worker."""
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    four = {str(entry[4][0]) for entry in found if entry[0] == socket.AF_INET}
    return sorted(four or {str(entry[4][0]) for entry in found}, key=ipaddress.ip_address)


class Discovery:
    """A name stays one plain backend until it first has several addresses."""

    def __init__(self, backends: Backends) -> None:
        self._backends = backends
        self._lookups: dict[str, asyncio.Task[None]] = {}  # one at a time for each name, however slow
        self._failing: set[str] = set()
        self._due_at = 0.0
        self._taken: dict[str, dict[str, str]] = {}
        self.holder: Callable[[BackendSpec], str | None] = lambda spec: None  # the other pool that has it

    async def start(self) -> None:
        """Wait briefly for the first answers, so that the first requests meet the whole pool."""
        self.tick(self._due_at)
        if self._lookups:
            await asyncio.wait(self._lookups.values(), timeout=2)

    def tick(self, now: float) -> None:
        if now < self._due_at:
            return
        self._due_at = now + self._backends.settings.discovery_interval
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
        if found != known and (known or taken or len(found) > 1):
            log.info("%s has %d address(es) now", url, len(found))
            self._backends.addresses[url] = found
            self._backends.configure(self._backends.settings)
