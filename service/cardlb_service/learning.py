"""Derives thresholds from recent tags and the observed load."""

from collections import deque
from typing import TYPE_CHECKING

from cardlb import Empirical
from cardlb.recipes import Traffic
from cardlb_service.backend import Backend

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange
    from cardlb_service.proxy import Proxy

_FIRST_JOBS = 200


class Learning:
    def __init__(self, proxy: "Proxy") -> None:
        self._proxy = proxy
        self._recent: deque[tuple[float, float]] = deque(maxlen=10_000)
        self._fresh = 0

    def arrived(self, exchange: "Exchange", now: float) -> None:
        self._recent.append((now, exchange.size))
        self._fresh += 1

    def served(self, exchange: "Exchange", backend: Backend, seconds: float) -> None:
        self._proxy.sizer.untagged += (seconds - self._proxy.sizer.untagged) / min(len(self._recent), 100)

    def apply(self) -> None:
        """Put the configured policy in force, with pinned thresholds or fresh ones."""
        config, pool = self._proxy.config, self._proxy.pool
        pool.set_policy(config.policy, config.pinned(config.policy))
        sizes = [size for _, size in self._recent]
        speeds = [worker.speed for worker in pool.dispatcher.workers]
        if config.pinned(config.policy) or len(sizes) < _FIRST_JOBS or not speeds or not any(sizes):
            return
        load = sum(sizes) / max(self._recent[-1][0] - self._recent[0][0], 1e-9) / sum(speeds)
        pool.set_policy(config.policy, pool.dispatcher.policy.recipe(Traffic(Empirical(sizes), load, speeds)))

    def tick(self, now: float) -> None:
        if self._fresh >= max(50, len(self._recent) // 2):
            self._fresh = 0
            self.apply()
