"""For workers that queue: places jobs by the ledger in Redis, or by this replica's own while that is away.

A replica takes the turn and reads the ledger, chooses for all its new jobs with the usual rules, and
charges them as it gives the turn back. A charge counts only if the turn was still held, so no other
replica's job can come between a choice and its charge.
"""

import asyncio
import itertools
import json
from collections.abc import Callable, Sequence
from typing import Any

from cardlb import Job, Worker
from cardlb_service.pool.redis.learning import arrival_note, features_note
from cardlb_service.pool.redis.sharing import Host, Sharing, slot_of
from cardlb_service.pool.ticket import Ticket

_TURN_SECONDS = 0.2  # after this, the turn of a replica that has stalled may be taken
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


class SharedLedger(Sharing):
    _script = "ledger"

    def __init__(self, url: str, host: Host, start: Callable[[Sequence[Ticket], float], None]) -> None:
        super().__init__(url, host, start)
        self._unplaced: dict[Ticket, None] = {}
        self._names: dict[Ticket, str] = {}  # of the placed jobs, in Redis
        self._releases: list[tuple[str, bool]] = []

    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]:
        if self.trouble or not self._dispatcher.workers:
            self._names[job] = self._name(job)
            return self._dispatcher.submit(job, now)
        self._unplaced[job] = None
        self._wake.set()
        return ()

    def release(self, job: Ticket, served: bool) -> None:
        self._unplaced.pop(job, None)
        if name := self._names.pop(job, None):
            self._releases.append((name, served))
            self._wake.set()

    async def _join(self) -> None:
        await self._link.call(join=True)
        # From here new jobs wait for their turn, so that the jobs stated next are all that there are.
        self.trouble, self._releases = None, []
        await self._link.call(join=True, charges=self._own_charges(self._clock()))

    def _serve_alone(self) -> None:
        self._releases = []
        self._place_alone()

    def _place_alone(self) -> None:
        jobs, self._unplaced = self._unplaced, {}
        for job in jobs:
            now = self._clock()
            self._start(self.submit(job, now), now)

    def _has_news(self) -> bool:
        return bool(self._unplaced or self._releases)

    async def _tell_news(self) -> None:
        await (self._take_turn() if self._unplaced else self._call())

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
        names = {job: self._name(job) for job in chosen}
        charges = [
            (names[job], slot_of(worker), 0, arrival_note(job), features_note(job))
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
        slots = sorted((slot_of(worker), worker) for worker in self._dispatcher.workers)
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
            (name, slot_of(job.worker), now - job.arrived_at, "")
            for job, name in self._names.items()
            if job.worker
        ]

    def _name(self, job: Ticket) -> str:
        """The script reads the size from it."""
        return f"{self._new_name()}|{job.size!r}"
