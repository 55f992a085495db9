"""Places jobs by the ledger in Redis, or by this replica's own while Redis is away.

A replica takes the turn and reads the ledger, chooses for all its new jobs with the usual rules, and
charges them as it gives the turn back. A charge counts only if the turn was still held, so no other
replica's job can come between a choice and its charge.
"""

import asyncio
import contextlib
import itertools
import json
import logging
from collections.abc import Callable, Sequence
from typing import Any

from cardlb import Dispatcher, Job, Worker
from cardlb_service.pool.learning.runner import Learning
from cardlb_service.pool.redis.learning import SharedLearning, arrival_note, features_note
from cardlb_service.pool.redis.link import Link, LinkDown
from cardlb_service.pool.ticket import Ticket

log = logging.getLogger("cardlb")

_TURN_SECONDS = 0.2  # after this, the turn of a replica that has stalled may be taken
_BEAT_SECONDS = 0.1
_REJOIN_SECONDS = 0.5
_MOST_IN_A_TURN = 200


class _Mirror(Worker):
    """A worker as all replicas together have charged it. `owner` is this replica's own record of it."""

    __slots__ = ("_jobs",)

    def __init__(self, own: Worker, summary: str | None) -> None:
        super().__init__(own, own.speed)
        self._jobs = 0
        if summary:
            self._jobs, total, running, self.started_at = json.loads(summary)
            self.running, self.waiting_size = Job(running), max(total - running, 0.0)

    @property
    def jobs(self) -> int:
        return self._jobs

    def add(self, size: float, now: float) -> None:
        self._jobs += 1
        if self.running is None:
            self.start(Job(size), now)
        else:
            self.waiting_size += size


class SharedLedger:
    """The dispatcher goes on holding this replica's jobs. `start` is given those whose turn has come."""

    def __init__(
        self,
        link: Link,
        dispatcher: Dispatcher[Ticket],
        clock: Callable[[], float],
        start: Callable[[Sequence[Ticket], float], None],
        learning: Learning,
    ) -> None:
        self._link, self._dispatcher, self._clock, self._start = link, dispatcher, clock, start
        self.learning = SharedLearning(learning)
        self._unplaced: dict[Ticket, None] = {}
        self._names: dict[Ticket, str] = {}  # of the placed jobs, in Redis
        self._releases: list[tuple[str, bool]] = []
        self._serials = itertools.count()
        self._wake = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None
        self.trouble: str | None = "not connected yet"
        self.replicas = self.outstanding = 0

    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]:
        if self.trouble or not self._dispatcher.workers:
            self._names[job] = self._new_name(job)
            return self._dispatcher.submit(job, now)
        self._unplaced[job] = None
        self._wake.set()
        return ()

    def release(self, job: Ticket, served: bool) -> None:
        self._unplaced.pop(job, None)
        if name := self._names.pop(job, None):
            self._releases.append((name, served))
            self._wake.set()

    async def start(self) -> None:
        """Try once before the first request comes."""
        try:
            await self._join()
        except LinkDown as error:
            self._go_alone(str(error))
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

    async def _run(self) -> None:
        while not self._closing:
            try:
                if self.trouble:
                    await asyncio.sleep(_REJOIN_SECONDS)
                    await self._join()
                await self._share()
            except LinkDown as error:
                self._go_alone(str(error))
            except Exception as error:  # whatever Redis holds, jobs must not be left waiting here
                log.exception("the shared ledger failed")
                self._go_alone(type(error).__name__)

    async def _join(self) -> None:
        await self._link.call(join=True)
        # From here new jobs wait for their turn, so that the jobs stated next are all that there are.
        self.trouble, self._releases = None, []
        await self._link.call(join=True, charges=self._own_charges(self._clock()))
        log.info("sharing the ledger in Redis")
        self.learning.rejoined()

    def _go_alone(self, trouble: str) -> None:
        if self.trouble is None or self._task is None:
            log.warning("Redis is out of reach, so this replica serves from its own view: %s", trouble)
        self.trouble, self._releases = trouble, []
        self._place_alone()

    def _place_alone(self) -> None:
        jobs, self._unplaced = self._unplaced, {}
        for job in jobs:
            now = self._clock()
            self._start(self.submit(job, now), now)

    async def _share(self) -> None:
        loop, beat_at = asyncio.get_running_loop(), 0.0
        while not self._closing:
            if not (self._unplaced or self._releases):
                self._wake.clear()
                timer = loop.call_at(beat_at, self._wake.set)
                await self._wake.wait()
                timer.cancel()
            if self._unplaced:
                await self._take_turn()
            if loop.time() >= beat_at:
                beat_at = loop.time() + _BEAT_SECONDS
                answer = await self._call(**self.learning.question())
                self.replicas, self.outstanding = answer["replicas"], answer["outstanding"]
                self.learning.hear(answer)
            elif self._releases and not self._unplaced:
                await self._call()

    async def _call(self, **fields: Any) -> dict[str, Any]:
        releases, self._releases = self._releases, []
        return await self._link.call(releases=releases, **fields)

    async def _take_turn(self) -> None:
        jobs = list(itertools.islice(self._unplaced, _MOST_IN_A_TURN))
        view = await self._call(turn=_TURN_SECONDS, jobs=len(jobs))
        if "slots" not in view:
            await asyncio.sleep(0.001)
            return
        if not self._dispatcher.workers:
            self._place_alone()
        chosen = self._choose([job for job in jobs if job in self._unplaced], view)
        names = {job: self._new_name(job) for job in chosen}
        charges = [
            (names[job], _slot(worker), 0, arrival_note(job), features_note(job))
            for job, worker in chosen.items()
        ]
        if "charged" not in await self._call(charges=charges):
            return
        for job, worker in chosen.items():
            if job in self._unplaced:
                del self._unplaced[job]
                if job.pin not in (None, worker.owner):  # it was pinned meanwhile, and needs another turn
                    self._unplaced[job] = None
                    self._releases.append((names[job], False))
                    continue
                self._names[job], now = names[job], self._clock()
                self._start(self._dispatcher.charge(job, worker, now), now)
            else:  # its client left meanwhile
                self._releases.append((names[job], False))

    def _choose(self, jobs: list[Ticket], view: dict[str, Any]) -> dict[Ticket, Worker]:
        flat, now = list(view["slots"]), view["now"]
        summaries = dict(zip(flat[::2], flat[1::2], strict=True))
        # Replicas may list their backends in any order, and policies with fixed roles need one.
        slots = sorted((_slot(worker), worker) for worker in self._dispatcher.workers)
        mirrors = [_Mirror(worker, summaries.get(slot)) for slot, worker in slots]
        chosen = {}
        for number, job in enumerate(jobs, start=view["number"]):
            if job.pin is not None and not job.pin.usable:
                job.pin = self._dispatcher.repin(job)
            if pinned := [mirror for mirror in mirrors if mirror.owner.owner is job.pin] if job.pin else None:
                mirror = min(pinned, key=lambda mirror: mirror.work(now))
            else:
                mirror = self._dispatcher.choose_among(mirrors, job.size, number, now)
            mirror.add(job.size, now)
            chosen[job] = mirror.owner
        return chosen

    def _own_charges(self, now: float) -> list[tuple[str, str, float, str]]:
        return [
            (name, _slot(job.worker), now - job.arrived_at, "")
            for job, name in self._names.items()
            if job.worker
        ]

    def _new_name(self, job: Ticket) -> str:
        """The serial keeps one turn's jobs in order within a line, and the script reads the size."""
        return f"{self._link.replica}-{next(self._serials):012x}|{job.size!r}"


def _slot(worker: Worker) -> str:
    return f"{worker.owner.url}#{worker.owner.workers.index(worker)}"
