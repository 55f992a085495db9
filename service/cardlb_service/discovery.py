"""Turns a backend name with several addresses into one backend for each, and follows it as it changes."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import Iterable
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from cardlb_service.config import BackendSpec

if TYPE_CHECKING:
    from cardlb_service.pool import BackendPool

log = logging.getLogger("cardlb")


class Discovered(BackendSpec):
    """One address of a name. Certificates are checked against the name."""

    origin: str  # the URL with the name


def is_discoverable(spec: BackendSpec) -> bool:
    host = urlsplit(spec.url).hostname or ""
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return spec.discover and host != "localhost"
    return False


def expand(specs: Iterable[BackendSpec], addresses: dict[str, list[str]]) -> Iterable[BackendSpec]:
    for spec in specs:
        if spec.url not in addresses or not spec.discover:
            yield spec
            continue
        parts = urlsplit(spec.url)
        port = "" if parts.port is None else f":{parts.port}"
        for address in addresses[spec.url]:
            host = f"[{address}]" if ":" in address else address
            yield Discovered(**dict(spec) | {"url": f"{parts.scheme}://{host}{port}", "origin": spec.url})


async def resolve(host: str) -> list[str]:
    """IPv4 addresses if there are any, since a machine that has both kinds is still one worker."""
    found = await asyncio.get_running_loop().getaddrinfo(host, None, type=socket.SOCK_STREAM)
    four = {str(entry[4][0]) for entry in found if entry[0] == socket.AF_INET}
    return sorted(four or {str(entry[4][0]) for entry in found}, key=ipaddress.ip_address)


class Discovery:
    """A name stays one plain backend until it first has several addresses."""

    def __init__(self, pool: "BackendPool") -> None:
        self._pool = pool
        self._lookups: dict[str, asyncio.Task[None]] = {}  # one at a time for each name, however slow
        self._failing: set[str] = set()
        self._due_at = 0.0

    async def start(self) -> None:
        """Wait briefly for the first answers, so that the first requests meet the whole pool."""
        self.tick(self._due_at)
        if self._lookups:
            await asyncio.wait(self._lookups.values(), timeout=2)

    def tick(self, now: float) -> None:
        if now < self._due_at:
            return
        self._due_at = now + self._pool.config.discovery_interval
        self._lookups = {url: task for url, task in self._lookups.items() if not task.done()}
        for spec in filter(is_discoverable, self._pool.config.backends):
            if spec.url not in self._lookups:
                self._lookups[spec.url] = asyncio.create_task(self._look_up(spec.url))

    def close(self) -> None:
        for task in self._lookups.values():
            task.cancel()

    async def _look_up(self, url: str) -> None:
        try:
            found, reason = await resolve(urlsplit(url).hostname or ""), "it has no address"
        except OSError as error:
            found, reason = [], str(error)
        if not found:
            if url not in self._failing:
                log.warning("cannot resolve %s, so its backends stay as they are: %s", url, reason)
            self._failing.add(url)
            return
        self._failing.discard(url)
        known = self._pool.addresses.get(url)
        if found != known and (known or len(found) > 1):
            log.info("%s has %d address(es) now", url, len(found))
            self._pool.addresses[url] = found
            self._pool.configure(self._pool.config)
