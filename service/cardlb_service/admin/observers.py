"""Keeps an observer of finished requests for each pool."""

from collections import defaultdict
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar
from weakref import WeakKeyDictionary

from cardlb_service.forwarding.outcome import Outcome
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.pool.pool import Pool


class Observer(Protocol):
    def observe(self, outcomes: list[Outcome]) -> None: ...


T = TypeVar("T", bound=Observer)


class ByPool(Generic[T]):
    def __init__(self, proxy: Proxy, make: Callable[[], T]) -> None:
        self._pools, self._make = proxy.pools, make
        self._observers: WeakKeyDictionary[Pool, T] = WeakKeyDictionary()
        proxy.observers.append(self._observe)

    def __getitem__(self, pool: Pool) -> T:
        return self._observers.get(pool) or self._observers.setdefault(pool, self._make())

    def _observe(self, outcomes: list[Outcome]) -> None:
        groups: dict[str, list[Outcome]] = defaultdict(list)
        for outcome in outcomes:
            groups[outcome.pool].append(outcome)
        for name, group in groups.items():
            if pool := self._pools.by_name.get(name):
                self[pool].observe(group)
