"""The life of the process: start, tick, reload, drain."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
import time
from collections.abc import Callable

import uvloop

from cardlb import InputError
from cardlb_service.admin.app import create_admin
from cardlb_service.admin.commands import Commands
from cardlb_service.config.checks import check_servable
from cardlb_service.config.settings import Config
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.listeners import admin_listener, proxy_listener

log = logging.getLogger("cardlb")

TICK_SECONDS = 0.05
_COLLECT_SECONDS, _COLLECT_BELOW_CLIENTS = 20, 1000  # with more, the pause would be felt


class Server:
    """Binds its ports when made. `load` reads the config."""

    def __init__(self, load: Callable[[], Config], clock: Callable[[], float] = time.monotonic) -> None:
        self.proxy = Proxy(check_servable(load()), clock)
        self.commands = Commands(self.proxy, load)
        self.front = proxy_listener(self.proxy)
        self.admin = admin_listener(self.proxy, create_admin(self.proxy, self.commands))
        self._stop_by: float | None = None

    def reload(self) -> None:
        with contextlib.suppress(InputError):  # it has been logged
            self.commands.reload()

    def stop(self) -> None:
        """Drain, or on a second call stop at once."""
        patience = self.proxy.config.timeouts.drain if self._stop_by is None else 0
        log.info(
            "stopping: %d requests, and %d clients still reading their replies, have up to %g s",
            len(self.proxy.exchanges), self.proxy.readers(), patience,
        )  # fmt: skip
        self._stop_by = self.proxy.clock() + patience
        self.front.stop()
        self.proxy.drain()

    async def run(self) -> None:
        proxy = self.proxy
        await proxy.pools.start()
        async with asyncio.TaskGroup() as tasks:
            front = tasks.create_task(self.front.listen())
            tasks.create_task(self.admin.listen())
            backends = sum(len(pool.backends) for pool in proxy.pools)
            log.info(
                "%s on %s, admin on %s, %d backends",
                self.commands.summary(), self.front.url, self.admin.url, backends,
            )  # fmt: skip
            while self._stop_by is None or (self._busy(front) and proxy.clock() < self._stop_by):
                await asyncio.sleep(TICK_SECONDS)
                self._tick()
            proxy.give_up()
            await asyncio.sleep(TICK_SECONDS)  # lets the last answers out
            if readers := proxy.readers():
                log.warning(
                    "cutting off %d clients that have not read their replies (timeouts.drain)", readers
                )
            await proxy.close()
            self.commands.request_log.close()
            self.admin.stop()

    def _busy(self, front: asyncio.Task[None]) -> bool:
        return bool(self.proxy.exchanges or self.proxy.connections) or not front.done()

    def _tick(self) -> None:
        try:
            self.proxy.tick()
            if self.proxy.draining:
                self.proxy.drain()  # connections may have been accepted since
        except Exception:
            log.exception("housekeeping failed; forwarding goes on")


async def _collect_garbage(proxy: Proxy) -> None:
    """Faults and reloads do leave cycles, too few to set off a collection before they take megabytes."""
    while True:
        await asyncio.sleep(_COLLECT_SECONDS)
        if len(proxy.connections) < _COLLECT_BELOW_CLIENTS:
            gc.collect()


def serve(load: Callable[[], Config]) -> None:
    """Run the proxy until SIGTERM or SIGINT."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    log.setLevel(logging.INFO)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most if most > 0 else 10_240, most))

    async def main() -> None:
        server = Server(load)
        if server.proxy.connection_limit < 0.9 * server.proxy.config.limits.connections:
            log.warning("only %d connections fit: raise ulimit -Hn for more", server.proxy.connection_limit)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, server.stop)
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, server.reload)
        # Requests leave no cycles behind, so frequent collections would only add pauses.
        gc.freeze()
        gc.set_threshold(50_000)
        collecting = asyncio.create_task(_collect_garbage(server.proxy))
        await server.run()
        collecting.cancel()

    uvloop.run(main())
