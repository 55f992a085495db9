"""Workers and proxies on loopback, for the demo, benchmarks and tests."""

import contextlib
import random
import socket
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import httpx

from cardlb_loadtest.processes import Child, Processes

_CARDLB = (sys.executable, "-m", "cardlb_cli")
# Below the ports that systems give to outgoing connections, which could take one before a child binds it.
_PORTS = range(15_000, 32_000)
_READY_LIMIT_S = 120.0


@dataclass(frozen=True)
class Proxy:
    url: str
    admin_url: str


def local_url(port: int) -> str:
    return f"http://127.0.0.1:{port}"


class Testbed(Processes):
    """Inside `with Testbed() as bed`, start any servers and then call `wait_ready`: they load in parallel."""

    __test__ = False  # pytest would collect it by its name.

    def __enter__(self) -> Self:
        self._ports = iter(random.SystemRandom().sample(_PORTS, len(_PORTS)))
        self._starting: list[tuple[Child, str]] = []
        return super().__enter__()

    def free_port(self) -> int:
        for port in self._ports:
            with contextlib.suppress(OSError), socket.socket() as probe:
                probe.bind(("127.0.0.1", port))
                return port
        raise OSError(f"no free port from {_PORTS.start} to {_PORTS.stop}")

    def start_server(self, name: str, command: Sequence[str], ready_url: str) -> Child:
        child = self.start(name, command)
        self._starting.append((child, ready_url))
        return child

    def start_workers(self, count: int, *flags: str) -> list[str]:
        ports = [self.free_port() for _ in range(count)]
        for port in ports:
            command = [*_CARDLB, "worker", "--port", str(port), *flags]
            self.start_server("cardlb worker", command, f"{local_url(port)}/healthz")
        return [local_url(port) for port in ports]

    def start_cardlb(self, backends: Sequence[str], *flags: str) -> Proxy:
        port, admin_port = self.free_port(), self.free_port()
        command = [*_CARDLB, "serve", "--port", str(port), "--admin-port", str(admin_port), *flags]
        command += [f"--backend={backend}" for backend in backends]
        self.start_server("cardlb serve", command, f"{local_url(admin_port)}/readyz")
        return Proxy(local_url(port), local_url(admin_port))

    def wait_ready(self) -> None:
        deadline_s = time.monotonic() + _READY_LIMIT_S
        with httpx.Client(trust_env=False, timeout=2) as client:
            while self._starting:
                child, url = self._starting[0]
                if child.process.poll() is not None:
                    raise child.failure(f"exited with code {child.process.returncode}")
                if _answers(client, url):
                    self._starting.pop(0)
                elif time.monotonic() > deadline_s:
                    raise child.failure(f"was not ready in {_READY_LIMIT_S:g} s")
                else:
                    time.sleep(0.05)


def _answers(client: httpx.Client, url: str) -> bool:
    try:
        return client.get(url).is_success
    except httpx.TransportError:
        return False
