"""All the pools, through reloads that add them, remove them and move backends between them."""

import asyncio
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

from cardlb_service.config.backend_spec import BackendSpec
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.config.settings import Config
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.health import Prober
from cardlb_service.pool.learning.tuner import TunerProcesses
from cardlb_service.pool.pool import Pool


class Pools:
    """There is always a default one, though it may have no backends."""

    def __init__(self, clock: Callable[[], float], prober: Prober) -> None:
        self._clock, self._prober, self._tuner = clock, prober, TunerProcesses()
        self.by_name: dict[str, Pool] = {}
        self._retiring: list[Pool] = []  # removed, but still running something
        self._tasks: set[asyncio.Task[None]] = set()
        self._started = False

    def __iter__(self) -> Iterator[Pool]:
        return iter(self.by_name.values())

    @property
    def default(self) -> Pool:
        return self.by_name[DEFAULT_POOL]

    def holder(self, spec: BackendSpec, besides: Pool) -> str | None:
        """The name of another pool that has this backend."""
        others = (pool for pool in self if pool is not besides)
        return next((pool.name for pool in others if spec.endpoint in pool.backends.endpoints), None)

    def busy_besides(self, pool: Pool) -> list[Backend]:
        """The backends that run jobs for other pools, or did until they were removed from them."""
        others = [other.backends for other in (*self, *self._retiring) if other is not pool]
        return [backend for each in others for backend in (*each, *each.leaving.values()) if backend.active]

    def configure(self, config: Config) -> None:
        """If it raises InputError, nothing has changed."""
        settings, before = config.all_pools(), self.by_name
        drained = {backend.url for pool in self for backend in pool.backends if not backend.enabled}
        self.by_name = {name: before.get(name) or self._make(name, config) for name in settings}
        self._retiring += [pool for name, pool in before.items() if name not in settings]
        for pool in self._retiring:
            pool.configure(pool.settings.model_copy(update={"backends": []}))
        for name, pool in self.by_name.items():
            pool.configure(settings[name], self.busy_besides(pool))
            for backend in pool.backends:
                if backend.enabled and backend.url in drained:  # it has come from another pool
                    pool.backends.set_enabled(backend, False)
            if self._started and name not in before:
                self._run(pool.start())

    async def start(self) -> None:
        self._started = True
        await asyncio.gather(*(pool.start() for pool in self))

    def tick(self, now: float) -> None:
        for pool in (*self, *self._retiring):
            pool.tick(now)
        for pool in [pool for pool in self._retiring if not pool.backends.leaving and not self._tasks]:
            self._retiring.remove(pool)
            self._run(pool.close())

    async def close(self) -> None:
        await asyncio.gather(*self._tasks)
        await asyncio.gather(*(pool.close() for pool in (*self, *self._retiring)))
        self._tuner.close()

    def _make(self, name: str, config: Config) -> Pool:
        redis_url = config.redis.get_secret_value() if config.redis else None
        pool = Pool(name, config.pool(name), self._clock, self._prober, self._tuner, redis_url)
        pool.discovery.holder = lambda spec: self.holder(spec, besides=pool)
        return pool

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
