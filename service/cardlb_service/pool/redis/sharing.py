"""A replica's life beside the others: it joins, beats, serves alone while Redis is away, and leaves.

A join states all that Redis should know of this replica. So it is the one remedy for a call that has failed,
and for any difference that the check at intervals finds.
"""

import asyncio
import contextlib
import itertools
import logging
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from cardlb import Worker
from cardlb.capacity.overlaps import Spares
from cardlb.replica_dispatcher import ReplicaDispatcher
from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.backends import Backends
from cardlb_service.pool.learning.runner import Learning
from cardlb_service.pool.redis.events import NOT_SERVED, Events
from cardlb_service.pool.redis.keys import SharedKeys
from cardlb_service.pool.redis.learning import SharedLearning
from cardlb_service.pool.redis.link import Link, LinkDown, LinkRefused, OutOfStep, Script
from cardlb_service.pool.tasks.tasks import Tasks
from cardlb_service.pool.ticket import Ticket
from cardlb_service.sizing.sizer import Sizer

log = logging.getLogger("cardlb")

_BEAT_SECONDS = 0.1
_CHECK_SECONDS = 1.0
_CHECK_SECONDS_A_JOB = 2e-4  # more, for each replica: a check reads every job, and must not keep Redis busy
_REJOIN_SECONDS, _LONGEST_BACK_OFF_SECONDS = 0.5, 8.0
_MOST_REJOINS_A_SECOND = 5
_STEADY_SECONDS = 10.0  # sharing for this long ends a back-off
_KEEP_EVENTS_SECONDS = 5.0  # of an outage. Any more would reach the learner as a burst that never was
_REPAIRS = ("connection", "membership", "jobs", "backends", "slots", "grants", "leader", "keys")


class Host(Protocol):
    """The pool that is shared. Its dispatcher goes on holding this replica's jobs."""

    name: str
    settings: PoolSettings
    clock: Callable[[], float]
    backends: Backends
    dispatcher: ReplicaDispatcher[Ticket]
    learning: Learning
    sizer: Sizer
    tasks: Tasks
    spares: Mapping[Backend, Spares]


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
        self.replicas = self.outstanding = self.running = self.orphans = 0
        self.repairs = Counter(dict.fromkeys(_REPAIRS, 0))
        self._events = Events(host.clock)
        self._job_numbers = itertools.count()
        self._wake, self._closing = asyncio.Event(), asyncio.Event()
        self._rejoins: deque[float] = deque(maxlen=_MOST_REJOINS_A_SECOND)  # when the last ones were
        self._joined_at = self._alone_since = 0.0
        self._back_off = 0.0  # seconds, while Redis refuses us
        self._task: asyncio.Task[None] | None = None

    @property
    def replica(self) -> str:
        return self._link.replica

    @abstractmethod
    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]: ...

    @abstractmethod
    def release(self, job: Ticket, served: bool) -> None:
        """Before the dispatcher does."""

    def restate(self, job: Ticket) -> None:  # noqa: B027
        """The pool has pinned it, or charged it to a worker."""

    def started(self, job: Ticket, now: float) -> None:  # noqa: B027
        """It is being sent to its worker."""

    def probe(self, backend: Backend, patience: float) -> None:  # noqa: B027
        """As the dispatcher's."""

    def workers_changed(self) -> None:  # noqa: B027
        pass

    def tick(self, now: float) -> None:  # noqa: B027
        pass

    def task_sent(self, job: Ticket, now: float) -> None:
        """Tasks are placed by each replica, and shared by `SharedTasks`. Only learning comes this way."""
        job.name = job.name or self._new_name()
        self._events.arrived(job, job.name, now)
        if job.marks and job.worker is not None:
            self._events.marked(job.name, job.worker.owner.url, job.marks)
        self._wake.set()  # its end is learned only after its arrival, and another replica may see that soon

    def task_ended(self, name: str, seconds: float | None, slot: str) -> None:
        self._events.task_ended(name, NOT_SERVED if seconds is None else seconds, slot)

    def repaired(self, what: str, detail: str) -> None:
        """Report that Redis and this replica disagreed. `what` is a metric's label, from `_REPAIRS`."""
        self.repairs[what] += 1
        log.warning("repairing the %s of the pool %s in Redis: %s", what, self._host.name, detail)

    async def start(self) -> None:
        """Try once before the first request comes."""
        await self._try(self._join)
        self._task = asyncio.create_task(self._run())

    async def close(self) -> None:
        if self._task is not None:
            # Not by cancelling: the Redis client can swallow that when its answer comes at the same moment.
            self._closing.set()
            self._wake.set()
            await self._task
        with contextlib.suppress(LinkDown):
            await self._send(leave=True)
        await self._link.close()
        await self.keys.close()

    @abstractmethod
    async def _prepare_join(self) -> None:
        """Have the next call state all of this replica's jobs."""

    def _start_sharing(self) -> None:  # noqa: B027
        """After a join."""

    @abstractmethod
    def _serve_alone(self) -> None: ...

    @abstractmethod
    def _has_news(self) -> bool: ...

    async def _tell_news(self) -> None:
        await self._call()

    @abstractmethod
    async def _call(self, *, check: bool = False, **fields: Any) -> dict[str, Any]:
        """With any news that can go along. `check` has Redis compare what it holds with what it should."""

    async def _send(self, **fields: Any) -> dict[str, Any]:
        events = self._events.fields()
        answer = await self._link.call(**fields, **events)
        self._events.drop(len(events["events"]))
        if "lost" in answer:
            raise OutOfStep(answer["lost"], "it has lost some of this replica's")
        if "repaired" in answer:
            self.repaired("slots", answer["repaired"])
        return answer

    async def _run(self) -> None:
        while not self._closing.is_set():
            if not self.trouble:
                await self._try(self._share_or_rejoin)
                continue
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._back_off or _REJOIN_SECONDS):
                    await self._closing.wait()
            if _now() > self._alone_since + _KEEP_EVENTS_SECONDS:
                self._events.drop(len(self._events))
            if not self._closing.is_set():
                await self._try(self._join)

    async def _try(self, step: Callable[[], Any]) -> None:
        try:
            await step()
        except LinkDown as error:
            self._go_alone(str(error), lasting=isinstance(error, LinkRefused))
        except Exception as error:  # whatever Redis holds, jobs must not be left waiting here
            log.exception("sharing through Redis failed")
            self._go_alone(type(error).__name__, lasting=True)

    async def _join(self) -> None:
        await self._prepare_join()
        self.learning.rejoined()
        await self._beat(join=True)
        if self.trouble:
            log.info("sharing the %s in Redis", self._script)
        self.trouble, self._joined_at = None, _now()
        self._start_sharing()
        self.joined()

    async def _share_or_rejoin(self) -> None:
        """Serving alone may overlap jobs on a worker, so one broken call or connection does not start it."""
        try:
            await self._share()
        except LinkRefused:
            raise
        except LinkDown as error:
            if len(self._rejoins) == _MOST_REJOINS_A_SECOND and self._rejoins[0] > _now() - 1:
                raise LinkRefused(f"it fails after every join: {error}") from None
            self._rejoins.append(_now())
            await self._join()
            self.repaired(error.what if isinstance(error, OutOfStep) else "connection", str(error))

    def _go_alone(self, trouble: str, lasting: bool) -> None:
        begins = self.trouble is None or self._task is None
        if begins:
            self._alone_since = _now()
        if not lasting or (begins and _now() > self._joined_at + _STEADY_SECONDS):
            self._back_off = 0.0
        if begins or (lasting and not self._back_off):
            state = "cannot be used" if lasting else "is out of reach"
            log.warning("Redis %s, so this replica serves from its own view: %s", state, trouble)
        if lasting:
            self._back_off = min(2 * self._back_off or _REJOIN_SECONDS, _LONGEST_BACK_OFF_SECONDS)
        self.trouble = trouble
        self._serve_alone()

    async def _share(self) -> None:
        loop = asyncio.get_running_loop()
        beat_at, checked_at = 0.0, loop.time()
        while not self._closing.is_set():
            if not self._has_news():
                self._wake.clear()
                timer = loop.call_at(beat_at, self._wake.set)
                await self._wake.wait()
                timer.cancel()
            if self._has_news():
                await self._tell_news()
            if (now := loop.time()) >= beat_at:
                beat_at = now + _BEAT_SECONDS
                interval = _CHECK_SECONDS + _CHECK_SECONDS_A_JOB * self.outstanding * self.replicas
                if check := now >= checked_at + interval:
                    checked_at = now
                await self._beat(check=check)

    async def _beat(self, **fields: Any) -> None:
        answer = await self._call(**fields, **self.learning.question())
        self.replicas, self.outstanding = answer["replicas"], answer["outstanding"]
        self.learning.hear(answer)

    def _new_name(self) -> str:
        """For a job. The scripts read its replica from it, and later names sort after earlier ones."""
        return f"{self._link.replica}-{next(self._job_numbers):012x}"


def _now() -> float:
    return asyncio.get_running_loop().time()


def slot_of(worker: Worker) -> str:
    return f"{worker.owner.url}#{worker.owner.workers.index(worker)}"
