"""A replica's life beside the others: it joins, beats, serves alone while Redis is away, and leaves."""

import asyncio
import contextlib
import itertools
import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from cardlb import Dispatcher, Worker
from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.learning.runner import Learning
from cardlb_service.pool.redis.keys import SharedKeys
from cardlb_service.pool.redis.learning import SharedLearning
from cardlb_service.pool.redis.link import Link, LinkDown, Script
from cardlb_service.pool.ticket import Ticket
from cardlb_service.sizing.sizer import Sizer

log = logging.getLogger("cardlb")

_BEAT_SECONDS = 0.1
_REJOIN_SECONDS = 0.5


class Host(Protocol):
    """The pool that is shared. Its dispatcher goes on holding this replica's jobs."""

    name: str
    settings: PoolSettings
    clock: Callable[[], float]
    dispatcher: Dispatcher[Ticket]
    learning: Learning
    sizer: Sizer


class Sharing(ABC):
    """`start` is given the jobs whose turn has come."""

    _script: Script

    def __init__(self, url: str, host: Host, start: Callable[[Sequence[Ticket], float], None]) -> None:
        self._host, self._dispatcher, self._clock, self._start = host, host.dispatcher, host.clock, start
        self._link = Link(url, host.name, self._script)
        self.keys = SharedKeys(Link(url, host.name, "keys"), lambda: host.settings)
        self.learning = SharedLearning(host.learning)
        self.joined: Callable[[], None] = lambda: None
        self.trouble: str | None = "not connected yet"
        self.replicas = self.outstanding = self.orphans = 0
        self.repairs: Counter[str] = Counter()  # by what was repaired
        self._serials = itertools.count()
        self._wake = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None

    @abstractmethod
    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]: ...

    @abstractmethod
    def release(self, job: Ticket, served: bool) -> None:
        """Before the dispatcher does."""

    def restate(self, job: Ticket) -> None:  # noqa: B027
        """The pool has pinned it, or charged it to a worker."""

    def workers_changed(self) -> None:  # noqa: B027
        pass

    def tick(self, now: float) -> None:  # noqa: B027
        pass

    def repaired(self, what: str, detail: str) -> None:
        """Report that Redis and this replica disagreed. `what` is a metric's label, so one of a few words."""
        self.repairs[what] += 1
        log.warning("repairing the %s of the pool %s in Redis: %s", what, self._host.name, detail)

    async def start(self) -> None:
        """Try once before the first request comes."""
        await self._try(self._rejoin)
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        if self._task is not None:
            # Not by cancelling: the Redis client can swallow that when its answer comes at the same moment.
            self._closing = True
            self._wake.set()
            await self._task
        with contextlib.suppress(LinkDown):
            await self._link.call(leave=True)
        await self._link.close()
        await self.keys.close()

    @abstractmethod
    async def _join(self) -> None:
        """State this replica's jobs, and clear `trouble`."""

    @abstractmethod
    def _serve_alone(self) -> None: ...

    @abstractmethod
    def _has_news(self) -> bool: ...

    @abstractmethod
    async def _tell_news(self) -> None: ...

    @abstractmethod
    async def _call(self, **fields: Any) -> dict[str, Any]:
        """With any news that can go along."""

    async def _run(self) -> None:
        while not self._closing:
            if self.trouble:
                await asyncio.sleep(_REJOIN_SECONDS)
                await self._try(self._rejoin)
            else:
                await self._try(self._share)

    async def _try(self, step: Callable[[], Any]) -> None:
        try:
            await step()
        except LinkDown as error:
            self._go_alone(str(error))
        except Exception as error:  # whatever Redis holds, jobs must not be left waiting here
            log.exception("sharing through Redis failed")
            self._go_alone(type(error).__name__)

    async def _rejoin(self) -> None:
        await self._join()
        log.info("sharing the %s in Redis", self._script)
        self.learning.rejoined()
        self.joined()

    def _go_alone(self, trouble: str) -> None:
        if self.trouble is None or self._task is None:
            log.warning("Redis is out of reach, so this replica serves from its own view: %s", trouble)
        self.trouble = trouble
        self._serve_alone()

    async def _share(self) -> None:
        loop, beat_at = asyncio.get_running_loop(), 0.0
        while not self._closing:
            if not self._has_news():
                self._wake.clear()
                timer = loop.call_at(beat_at, self._wake.set)
                await self._wake.wait()
                timer.cancel()
            if self._has_news():
                await self._tell_news()
            if loop.time() >= beat_at:
                beat_at = loop.time() + _BEAT_SECONDS
                answer = await self._call(**self.learning.question())
                self.replicas, self.outstanding = answer["replicas"], answer["outstanding"]
                self.learning.hear(answer)

    def _new_name(self) -> str:
        """For a job. The scripts read its replica from it, and later names sort after earlier ones."""
        return f"{self._link.replica}-{next(self._serials):012x}"


def slot_of(worker: Worker) -> str:
    return f"{worker.owner.url}#{worker.owner.workers.index(worker)}"
