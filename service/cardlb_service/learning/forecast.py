"""The what-if table. It is worked out when asked for, within the tuner's CPU budget."""

import asyncio
import time
from typing import Any

from cardlb.learning.learner import Recent
from cardlb_service.learning.tuner import TunerError
from cardlb_service.proxy import Proxy

_FRESH_SECONDS = 10


class Forecast:
    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._lock = asyncio.Lock()
        self._table: dict[str, Any] | None = None
        self._source: Recent | None = None
        self._made_at = 0.0

    async def table(self) -> dict[str, Any]:
        """Raises TunerError if there is nothing to show."""
        async with self._lock:
            proxy, tuner = self._proxy, self._proxy.learning.tuner
            recent, source = proxy.learning.plan.recent, self._source
            if recent is None:
                raise TunerError("there has been too little traffic to replay: ask again after 30 requests")
            same_setup = source and (source.policy, len(source.speeds)) == (recent.policy, len(recent.speeds))
            current = recent is source or (same_setup and proxy.clock() < self._made_at + _FRESH_SECONDS)
            if self._table is None or (not current and tuner.rested):
                self._table = await tuner.call("what_if", recent, proxy.pool.dispatcher.max_wait)
                self._table["time"] = time.time()
                self._source, self._made_at = recent, proxy.clock()
            return self._table
