"""The two ports, each served by uvicorn with every setting that matters spelt out."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import Iterator
from typing import Any

import uvicorn
from fastapi import FastAPI

from cardlb.errors import InputError, Unavailable
from cardlb_service.forwarding import tcp
from cardlb_service.forwarding.downstream import Downstream
from cardlb_service.forwarding.proxy import Proxy

_BACKLOG = 8192
_MAY_PASS = (errno.EADDRINUSE, errno.EADDRNOTAVAIL)  # at boot, an address may come after us


class Listener(uvicorn.Server):
    """A uvicorn server on a socket of ours, which leaves signals to its owner."""

    def __init__(self, host: str, port: int, flag: str, app: Any, http: Any, scheme: str = "http") -> None:
        config = uvicorn.Config(
            app,
            workers=1,  # whatever WEB_CONCURRENCY says: a second process would keep a second ledger
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            log_config=None,
            access_log=False,
            backlog=_BACKLOG,
            timeout_graceful_shutdown=1,
            http=http,
        )
        config.load()
        super().__init__(config)
        self._stopped = asyncio.Event()
        try:
            family = (
                socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
                if ":" in host
                else socket.AF_INET
            )
            self.socket = socket.create_server((host, port), family=family, backlog=_BACKLOG)
        except (OSError, TypeError) as error:
            passing = isinstance(error, socket.gaierror) or getattr(error, "errno", 0) in _MAY_PASS
            raise (Unavailable if passing else InputError)(
                f"cannot listen on {host}:{port} ({error}): choose another with {flag}"
            ) from None
        self.port: int = self.socket.getsockname()[1]
        self.url = f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"

    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield

    def stop(self) -> None:
        self.should_exit = True
        self._stopped.set()

    async def main_loop(self) -> None:
        """uvicorn's own wakes ten times a second, and all that we need of it is the Date field."""
        while not await self.on_tick(0):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), 1)

    async def listen(self) -> None:
        await self.serve([self.socket])


def proxy_listener(proxy: Proxy) -> Listener:
    """Requests go from protocol to protocol: an ASGI application in between would halve the rate."""

    def connect(**_: Any) -> Downstream:
        return proxy.accept()

    config = proxy.config
    listener = Listener(
        config.host,
        config.port,
        "--host or --port",
        FastAPI(),  # uvicorn insists on an application, but our protocol never calls it
        http=connect,
        scheme="https" if config.tls.cert else "http",
    )
    tcp.keep_alive(listener.socket, config.timeouts.keepalive)  # each connection inherits it
    return listener


def admin_listener(proxy: Proxy, app: FastAPI) -> Listener:
    config = proxy.config
    return Listener(config.admin_host, config.admin_port, "--admin-port", app, http="httptools")
