"""This replica's side of the shared queue: it tells Redis of its jobs, and starts those granted a slot.

The replica that leads also runs the `Arbiter`, which makes the grants. Nothing is polled: each change, and
each grant, is published to the replica that must act on it. A job in Redis never changes its terms; it is
taken out and put in again under a new name, so a grant that crosses the change is simply void.
"""

import asyncio
import itertools
import json
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cardlb import Worker
from cardlb.learning.learner import Plan
from cardlb_service.pool.redis import link
from cardlb_service.pool.redis.arbiter import Arbiter
from cardlb_service.pool.redis.learning import arrival_note, features_note
from cardlb_service.pool.redis.link import LinkDown
from cardlb_service.pool.redis.orphans import held_until
from cardlb_service.pool.redis.sharing import Host, Sharing, slot_of
from cardlb_service.pool.ticket import Ticket

log = logging.getLogger("cardlb")

_MOST_IN_A_CALL = 1000  # waiting jobs, so that a backlog does not outlast a call's time-out
_MOST_UNHEARD_BEATS = 10  # each echoes on the channel, so that must be broken


@dataclass(slots=True)
class _Entry:
    first_name: str  # by which it is learned from
    name: str = ""  # none while it is not in Redis
    pin: Any = None  # as Redis has it


class SharedQueue(Sharing):
    _script = "queue"

    def __init__(self, url: str, host: Host, start: Callable[[Sequence[Ticket], float], None]) -> None:
        super().__init__(url, host, start)
        self._entries: dict[Ticket, _Entry] = {}
        self._by_name: dict[str, Ticket] = {}
        self._workers: dict[str, Worker] = {}  # by slot, as offered
        self._offer = ""
        self._unstated: dict[Ticket, None] = {}
        self._ended: list[str] = []
        self._events: list[tuple[str, str, float, str]] = []
        self._offer_due = False
        self._arbiter: Arbiter | None = None
        self._followed: tuple[Plan, float] | None = None
        self._listening: asyncio.Task[None] | None = None
        self._deaf: Exception | None = None  # why the channel failed
        self._unheard_beats = 0
        self._lease_end = 0.0

    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]:
        self.restate(job)
        if not self.trouble:
            if features := features_note(job):
                self._events.append(("described", "", 0, features))
            if note := arrival_note(job):
                self._events.append(("arrived", self._entries[job].first_name, 0, note))
        return self._dispatcher.submit(job, now)

    def release(self, job: Ticket, served: bool) -> None:
        if (entry := self._entries.pop(job, None)) is None:
            return
        self._unstated.pop(job, None)
        self._withdraw(entry)  # in an outage too, since a join under way may have stated it
        if not self.trouble:
            seconds, slot = -1.0, ""
            if served and job.worker is not None and job.started_at is not None:
                seconds, slot = self._clock() - job.started_at, slot_of(job.worker)
            self._events.append(("ended", entry.first_name, seconds, slot))
            self._wake.set()

    def restate(self, job: Ticket) -> None:
        if job not in self._entries:
            self._entries[job] = _Entry(self._new_name())
        self._unstated[job] = None
        self._wake.set()

    def workers_changed(self) -> None:
        """With no worker that it can use, a replica keeps its waiting jobs to itself."""
        self._offer_due, any_worker = True, bool(self._dispatcher.workers)
        for job, entry in self._entries.items():
            if job.worker is None and (bool(entry.name) != any_worker or entry.pin is not job.pin):
                self._unstated[job] = None
        self._wake.set()

    def tick(self, now: float) -> None:
        if (arbiter := self._arbiter) is not None:
            self._follow_plan(arbiter, now)
            self._ended += arbiter.tick(now)
            if self._has_news():
                self._wake.set()

    async def close(self) -> None:
        await super().close()
        await self._stop_listening()

    # Telling

    async def _join(self) -> None:
        await self._stop_listening()
        self._arbiter, self._deaf, self._unheard_beats = None, None, 0
        await self._link.subscribe()
        self._dispatcher.suspend(True, self._clock())  # so that the jobs stated next are all that run
        self._by_name, self._ended, self._events = {}, [], []
        for entry in self._entries.values():
            entry.name = ""
        self._unstated = dict.fromkeys(sorted(self._entries, key=lambda job: job.worker is None))
        self._offer, self._offer_due = "", True
        await self._call(join=True)
        self.trouble = None
        self._listening = asyncio.create_task(self._listen())

    async def _share(self) -> None:
        """Serving alone may overlap jobs on a worker, so one broken call or connection does not start it."""
        try:
            await super()._share()
        except LinkDown:
            await self._rejoin()

    def _serve_alone(self) -> None:
        if self._listening is not None:
            self._listening.cancel()
        self._arbiter, now = None, self._clock()
        self._start(self._dispatcher.suspend(False, now), now)

    def _has_news(self) -> bool:
        orders = self._arbiter and self._arbiter.has_orders
        return bool(self._unstated or self._ended or self._events or self._offer_due or orders or self._deaf)

    async def _tell_news(self) -> None:
        await self._call()

    async def _call(self, **fields: Any) -> dict[str, Any]:
        if self._deaf:
            raise self._deaf
        self._unheard_beats += "since" in fields
        if self._unheard_beats > _MOST_UNHEARD_BEATS:
            raise LinkDown("its channel to this replica is silent")
        if self._offer_due:
            fields |= self._new_offer()
        if self._unstated:
            fields["jobs"] = self._statements()
        if (arbiter := self._arbiter) is not None and arbiter.has_orders:
            fields |= arbiter.take_orders()
        if "since" in fields and arbiter is not None:
            fields["orphans"] = arbiter.orphans
        fields["ended"], fields["events"], self._ended, self._events = self._ended, self._events, [], []
        sent_at = asyncio.get_running_loop().time()
        answer = await self._link.call(**fields)
        self.orphans = answer.get("orphans", self.orphans)
        self._lease_end = sent_at + link.LEASE_SECONDS
        if arbiter and arbiter is self._arbiter and answer.get("term", arbiter.term) != arbiter.term:
            self._arbiter = None
        return answer

    def _new_offer(self) -> dict[str, str]:
        self._offer_due, workers = False, self._dispatcher.workers
        slots = Counter(worker.owner for worker in workers)
        self._workers = {
            f"{backend.url}#{slot}": backend.workers[slot]
            for backend in slots
            for slot in range(slots[backend])
        }
        before, self._offer = self._offer, json.dumps([(b.url, slots[b], b.speed) for b in slots])
        return {} if self._offer == before else {"offer": self._offer}

    def _statements(self) -> list[tuple[str, dict[str, Any], float]]:
        statements, now, running = [], self._clock(), self._dispatcher.outstanding - self._dispatcher.waiting
        for job in list(itertools.islice(self._unstated, _MOST_IN_A_CALL + running)):
            del self._unstated[job]
            entry = self._entries[job]
            self._withdraw(entry)
            if job.worker is None and not self._workers:
                continue
            entry.name, entry.pin = self._new_name(), job.pin
            self._by_name[entry.name] = job
            terms: dict[str, Any] = {"size": job.size, "priority": job.priority_class}
            if job.worker is not None:
                terms["slot"] = slot_of(job.worker)
            elif job.pin is not None:
                terms["pin"] = job.pin.url
            if job.sized_by_route:
                terms["route"] = str(job.kind)  # Lua would round a long number
            statements.append((entry.name, terms, now - (job.started_at or job.arrived_at)))
        return statements

    def _withdraw(self, entry: _Entry) -> None:
        if entry.name:
            del self._by_name[entry.name]
            self._ended.append(entry.name)
            entry.name = ""

    # Hearing

    async def _listen(self) -> None:
        try:
            while True:
                message, self._unheard_beats = await self._link.listen(), 0
                if asyncio.get_running_loop().time() > self._lease_end:  # as after a freeze
                    raise LinkDown("this replica's lease has run out")
                if "changes" in message:
                    self._arbitrate(message)
                for name, slot in message.get("grants", ()):
                    self._take(name, slot)
        except Exception as error:
            self._deaf = error
            self._wake.set()

    async def _stop_listening(self) -> None:
        listening, self._listening = self._listening, None
        while listening is not None and not listening.done():
            listening.cancel()
            await asyncio.wait([listening], timeout=0.1)

    def _take(self, name: str, slot: str) -> None:
        job, worker = self._by_name.get(name), self._workers.get(slot)
        if job is None or job in self._unstated:
            return
        if worker and worker.running is None and worker.owner.usable and job.pin in (None, worker.owner):
            now = self._clock()
            self._dispatcher.release(job, now)
            self._start(self._dispatcher.charge(job, worker, now), now)
        else:
            self.restate(job)

    def _arbitrate(self, message: dict[str, Any]) -> None:
        now, host = self._clock(), self._host
        if "term" in message:
            for change in message["changes"]:
                change[2] = json.loads(change[2]) if change[0] == "job" else change[2]
            self._followed, self._arbiter = None, Arbiter(message["term"], self._held_until)
            self._follow_plan(self._arbiter, now)
        if self._arbiter is not None:
            self._arbiter.hear(message["changes"], message["now"], now)
            if self._arbiter.has_orders:
                self._wake.set()
        if "term" in message:
            log.info("this replica now leads the shared queue of the pool %s", host.name)

    def _follow_plan(self, arbiter: Arbiter, now: float) -> None:
        plan, max_wait, sizer = self._host.learning.plan, self._dispatcher.max_wait, self._host.sizer
        if self._followed is None or self._followed[0] is not plan or self._followed[1] != max_wait:
            self._followed = plan, max_wait
            arbiter.follow(plan, max_wait, lambda route: sizer.seconds(route, None), now)

    def _held_until(self, size: float, speed: float, started_at: float) -> float:
        recent = self._host.learning.plan.recent
        return held_until(size, speed, started_at, self._clock(), recent, self._host.settings)
