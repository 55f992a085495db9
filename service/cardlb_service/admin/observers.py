"""Keeps an observer of finished requests for each pool."""

from collections.abc import Callable
from itertools import groupby
from operator import attrgetter
from typing import Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary

from cardlb_service.forwarding.outcome import Outcome
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.pool.pool import Pool


class Observer(Protocol):
    def observe(self, outcomes: list[Outcome]) -> None: ...


T = TypeVar("T", bound=Observer)

# An observer costs nearly as much for one request as for many, so it gets them in batches, or when read.
_BATCH_REQUESTS, _BATCH_SECONDS = 25, 1.0
_pool_name = attrgetter("pool")


class ByPool(Generic[T]):
    def __init__(self, proxy: Proxy, make: Callable[[], T]) -> None:
        self._pools, self._make = proxy.pools, make
        self._observers: WeakKeyDictionary[Pool, T] = WeakKeyDictionary()
        self._batch: list[Outcome] = []
        proxy.observers.append(self._collect)

    def __getitem__(self, pool: Pool) -> T:
        self._hand_over()
        return self._observers.get(pool) or self._observers.setdefault(pool, self._make())

    def _collect(self, outcomes: list[Outcome]) -> None:
        if self._batch and outcomes[-1].ended_at > self._batch[0].ended_at + _BATCH_SECONDS:
            self._hand_over()
        self._batch += outcomes
        if len(self._batch) >= _BATCH_REQUESTS:
            self._hand_over()

    def _hand_over(self) -> None:
        batch, self._batch = self._batch, []
        batch.sort(key=_pool_name)  # each pool's requests keep their order
        for name, group in groupby(batch, _pool_name):
            if pool := self._pools.by_name.get(name):
                self[pool].observe(list(group))
