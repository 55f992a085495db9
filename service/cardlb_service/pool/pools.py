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
from cardlb_service.pool.names import Names
from cardlb_service.pool.pool import Pool


class Pools:
    """There is always a default one, though it may have no backends."""

    def __init__(self, clock: Callable[[], float], prober: Prober) -> None:
        self._clock, self._prober, self._tuner = clock, prober, TunerProcesses()
        self.by_name: dict[str, Pool] = {}
        self._retiring: list[Pool] = []  # removed, but still running something
        self._tasks: set[asyncio.Task[None]] = set()
        self._names = Names()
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

    def set_backends(self, pool: Pool, specs: list[BackendSpec]) -> None:
        pool.settings = pool.settings.model_copy(update={"backends": specs})
        self._follow_names(pool)

    def configure(self, config: Config) -> None:
        """If it raises InputError, nothing has changed."""
        settings, before = config.all_pools(), self.by_name
        drained = {b.shown_url for pool in self for b in pool.backends if not b.enabled}
        self.by_name = {name: before.get(name) or self._make(name, config) for name in settings}
        self._names.find_virtual_hosts(spec for each in settings.values() for spec in each.backends)
        self._retiring += [pool for name, pool in before.items() if name not in settings]
        for pool in self._retiring:
            pool.configure(pool.settings.model_copy(update={"backends": []}))
        for name, pool in self.by_name.items():
            pool.chooser.needs_held_queue = config.needs_held_queue(name)
            pool.chooser.has_tasks = any(route.task and route.pool == name for route in config.routes)
            pool.configure(settings[name], self._busy())
            for backend in pool.backends:
                if backend.enabled and backend.shown_url in drained:  # it has come from another pool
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
        pool.backends.names, pool.discovery.apply = self._names, lambda: self._follow_names(pool)
        if pool.shared:
            pool.shared.learning.number_of = pool.backends.number_of
        return pool

    def _follow_names(self, changed: Pool) -> None:
        """The addresses of one pool may make a virtual host of a name in another."""
        turned = self._names.find_virtual_hosts(spec for pool in self for spec in pool.settings.backends)
        for pool in self:
            if pool is changed or any(spec.url in turned for spec in pool.settings.backends):
                pool.configure(pool.settings, self._busy())

    def _busy(self) -> list[Backend]:
        """The backends that run jobs, with those that have been removed or replaced meanwhile."""
        everyone = [pool.backends for pool in (*self, *self._retiring)]
        return [
            backend
            for each in everyone
            for backend in (*each, *each.leaving.values())
            if backend.active or backend.jobs
        ]

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
