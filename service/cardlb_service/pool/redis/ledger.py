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
from cardlb_service.pool.redis.events import NOT_SERVED
from cardlb_service.pool.redis.sharing import Host, Sharing, slot_of
from cardlb_service.pool.spreading import Turns
from cardlb_service.pool.ticket import Ticket

_TURN_SECONDS = 0.2  # after this, the turn of a replica that has stalled may be taken
_MOST_IN_A_TURN = 200


class _Mirror(Worker):
    """A slot as all replicas together have charged it. `own` is this replica's record of it."""

    __slots__ = ("_jobs", "own")

    def __init__(self, own: Worker) -> None:
        super().__init__(own.owner, own.speed)
        self.own, self._jobs = own, 0

    @property
    def jobs(self) -> int:
        return self._jobs

    def add(self, jobs: int, size: float, first_size: float, started_at: float) -> None:
        """As in a summary of ledger.lua: `size` is that of all the jobs."""
        self._jobs += jobs
        if self.running is None:
            self.start(Job(first_size), started_at)
            size -= first_size
        self.waiting_size += max(size, 0.0)


def _mirror(workers: Sequence[Worker], summaries: dict[str, str]) -> list[_Mirror]:
    """Replicas may list their backends in any order, and policies with fixed roles need one."""
    by_url: dict[str, list[_Mirror]] = {}
    for worker in workers:
        by_url.setdefault(worker.owner.url, []).append(_Mirror(worker))
    places = [
        (int(slot.rpartition("#")[2]), slot.rpartition("#")[0], text) for slot, text in summaries.items()
    ]
    for number, url, text in sorted(places):
        if slots := by_url.get(url):
            # Jobs on a slot that this replica does not use are part of their backend's load all the same.
            mirror = slots[number] if number < len(slots) else min(slots, key=lambda each: each.jobs)
            mirror.add(*json.loads(text))
    in_turn = itertools.zip_longest(*(by_url[url] for url in sorted(by_url)))
    return [mirror for mirrors in in_turn for mirror in mirrors if mirror is not None]


class SharedLedger(Sharing):
    _script = "ledger"

    def __init__(self, url: str, host: Host, start: Callable[[Sequence[Ticket], float], None]) -> None:
        super().__init__(url, host, start)
        self._names: dict[Ticket, str] = {}  # of all its jobs
        self._unplaced: dict[Ticket, None] = {}  # they wait for a turn
        self._turns = Turns()
        self._charged: set[Ticket] = set()  # in Redis
        self._untold: dict[Ticket, None] = {}  # left to this replica's own dispatcher, and not yet in Redis

    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]:
        self._events.arrived(job, self._name(job), now)
        if self.trouble or not self._dispatcher.workers:
            self._untold[job] = None
            return self._dispatcher.submit(job, now)
        self._unplaced[job] = None
        self._wake.set()
        return ()

    def release(self, job: Ticket, served: bool) -> None:
        if (name := self._names.pop(job, None)) is None:
            return
        self._unplaced.pop(job, None)
        self._untold.pop(job, None)
        self._charged.discard(job)
        slot = slot_of(job.worker) if job.worker and not job.leaves_work else ""
        self._events.ended(name, 0 if served else NOT_SERVED, slot)  # only Redis knows when its turn came
        self._wake.set()

    def restate(self, job: Ticket) -> None:
        if job not in self._names:
            self._name(job)
            self._untold[job] = None

    async def _prepare_join(self) -> None:
        self._charged = set()
        self._untold = {job: None for job in self._names if job not in self._unplaced}

    def _serve_alone(self) -> None:
        for job in list(self._unplaced):
            if job in self._unplaced:  # starting one job may end another
                del self._unplaced[job]
                self._untold[job], now = None, self._clock()
                self._start(self._dispatcher.submit(job, now), now)

    def _has_news(self) -> bool:
        return bool(self._unplaced or self._events)

    async def _tell_news(self) -> None:
        await (self._take_turn() if self._unplaced else self._call())

    async def _call(self, *, check: bool = False, **fields: Any) -> dict[str, Any]:
        if self._untold and (self._dispatcher.workers or "since" in fields):
            fields["charges" if "join" in fields else "placed"] = self._tell_placed(self._clock())
        if check and self._events.fit_one_call:  # or Redis would count jobs whose end it has yet to hear of
            fields["check"] = {"jobs": len(self._charged)}
        return await self._send(**fields)

    def _tell_placed(self, now: float) -> list[tuple[str, str, float]]:
        placed = {job: job.worker for job in self._untold if job.worker}
        for job in placed:
            del self._untold[job]
        self._charged.update(placed)
        return [(self._names[job], slot_of(worker), now - job.arrived_at) for job, worker in placed.items()]

    async def _take_turn(self) -> None:
        jobs = list(itertools.islice(self._unplaced, _MOST_IN_A_TURN))
        view = await self._call(turn=_TURN_SECONDS, jobs=len(jobs))
        if "slots" not in view:
            await asyncio.sleep(0.001)
            return
        if not self._dispatcher.workers:
            self._serve_alone()
        chosen = self._choose([job for job in jobs if job in self._unplaced], view)
        names = {job: self._names[job] for job in chosen}
        charges = [(names[job], slot_of(worker), 0) for job, worker in chosen.items()]
        if "charged" not in await self._call(charges=charges):
            return
        for job, worker in chosen.items():
            if self._names.get(job) != names[job]:  # it has been released, which the next call tells
                continue
            self._charged.add(job)
            # If it was pinned meanwhile, or the backend was drained, another turn moves its charge.
            if job.pin in (None, worker.owner) and worker.owner.usable:
                del self._unplaced[job]
                now = self._clock()
                self._start(self._dispatcher.charge(job, worker, now), now)

    def _choose(self, jobs: list[Ticket], view: dict[str, Any]) -> dict[Ticket, Worker]:
        flat, now = list(view["slots"]), view["now"]
        mirrors = _mirror(self._dispatcher.workers, dict(zip(flat[::2], flat[1::2], strict=True)))
        with_tasks, chosen = set(self._host.tasks.workers), {}
        for mirror in (each for each in mirrors if each.own in with_tasks):
            tasks = [job.size for job in (mirror.own.running, *mirror.own.line) if job and job.at_once]
            mirror.add(len(tasks), sum(tasks), tasks[0], now - (self._clock() - mirror.own.started_at))
        for number, job in enumerate(jobs, start=view["number"]):
            if job.pin is not None and not job.pin.usable:
                job.pin = self._dispatcher.repin(job)
            if pinned := [mirror for mirror in mirrors if mirror.owner is job.pin] if job.pin else None:
                mirror = min(pinned, key=lambda mirror: mirror.work(now))
            else:
                mirror = self._dispatcher.choose_among(mirrors, job.size, number, now)
                if job.takes_turns and mirror.running is None and self._dispatcher.acting.follows_load:
                    mirror = self._turns.choose(mirror, mirrors, [each.owner for each in mirrors])
            mirror.add(1, job.size, job.size, now)
            chosen[job] = mirror.own
        return chosen

    def _name(self, job: Ticket) -> str:
        """The script reads the size from it."""
        name = self._names[job] = f"{self._new_name()}|{job.size!r}"
        return name
