"""The affinity keys that replicas have agreed on. Asks are answered in order, many to a round trip."""

import asyncio
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.redis.link import Link, LinkDown, LinkSilent

log = logging.getLogger("cardlb")

NOWHERE, ANYWHERE = "", "*"  # in place of a URL
_MOST_IN_A_CALL = 500
_LONGEST_LIFE_SECONDS = 1e9


class Home(NamedTuple):
    url: str
    age: float = 0.0  # seconds since the key was bound there


class _Ask(NamedTuple):
    key: bytes
    expected: str
    wanted: str | None
    then: Callable[[Home], None]


class SharedKeys:
    def __init__(self, link: Link, settings: Callable[[], PoolSettings]) -> None:
        self._link, self._settings = link, settings
        self._asks: deque[_Ask] = deque()
        self._restated: Iterator[_Ask] = iter(())
        self._task: asyncio.Task[None] | None = None

    def ask(
        self, key: bytes, then: Callable[[Home], None], expected: str = NOWHERE, wanted: str | None = None
    ) -> None:
        """Move it if it is where `expected`. `then` is told where it is: nowhere, if Redis cannot say."""
        self._asks.append(_Ask(key, expected, wanted, then))
        self._begin()

    def restate(self, moves: Iterable[tuple[bytes, str, str]]) -> None:
        """Many moves whose answers are not needed. They take the room that asks leave."""
        self._restated = (_Ask(*move, lambda home: None) for move in moves)
        self._begin()

    async def close(self) -> None:
        self._restated = iter(())
        if self._task is not None:
            await self._task
        await self._link.close()

    def _begin(self) -> None:
        if self._task is None or self._task.done():
            self._task = asyncio.create_task(self._run())

    async def _run(self) -> None:
        while True:
            asks = [self._asks.popleft() for _ in range(min(len(self._asks), _MOST_IN_A_CALL))]
            asks += itertools.islice(self._restated, _MOST_IN_A_CALL - len(asks))
            if not asks:
                return
            homes = await self._call(asks)
            if homes is None:  # the rest would only wait for the same
                asks, self._asks, self._restated = [*asks, *self._asks], deque(), iter(())
            for ask, home in zip(asks, homes or itertools.repeat(Home(NOWHERE)), strict=False):
                try:
                    ask.then(home)
                except Exception:
                    log.exception("a request failed after its affinity key was looked up")

    async def _call(self, asks: list[_Ask]) -> list[Home] | None:
        settings = self._settings()
        for _ in range(2):  # the connection may have been closed while it was idle
            try:
                answer = await self._link.call(
                    asks=[
                        (ask.key.hex(), ask.expected, ask.wanted is not None and ask.wanted) for ask in asks
                    ],
                    lifetime=min(settings.timeouts.affinity, _LONGEST_LIFE_SECONDS),
                    most=settings.limits.affinity_keys,
                )
            except LinkSilent:
                break
            except LinkDown:
                continue
            return [Home(*found) for found in answer["found"]]
        return None
