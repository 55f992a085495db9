"""This replica's side of the shared queue: it tells Redis of its jobs, and starts those granted a slot.

The replica that leads also runs the `Arbiter`, which makes the grants. Nothing is polled: each change, and
each grant, is published to the replica that must act on it. A job in Redis never changes its terms; it is
taken out and put in again under a new name, so a grant that crosses the change is simply void.
"""

import asyncio
import itertools
import json
import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from cardlb import Worker
from cardlb.warmth.marks import as_text
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.redis import link
from cardlb_service.pool.redis.events import NOT_SERVED
from cardlb_service.pool.redis.leader import Leader
from cardlb_service.pool.redis.link import LinkDown, LinkRefused, OutOfStep
from cardlb_service.pool.redis.sharing import Host, Sharing, slot_of
from cardlb_service.pool.ticket import Ticket

_MOST_IN_A_CALL = 1000  # waiting jobs, so that a backlog does not outlast a call's time-out
_MOST_UNHEARD_BEATS = 10
_ROUND_TRIP_SECONDS = 0.01  # a grant that comes later had to wait for a slot
_USE_WITHIN_SECONDS = 0.25  # of a call. Were this replica to die, Redis would take a later grant for unused


@dataclass(slots=True)
class _Entry:
    first_name: str  # by which it is learned from
    name: str = ""  # the last that it was stated under
    pin: Any = None  # as Redis has it


class SharedQueue(Sharing):
    _script = "queue"

    def __init__(self, url: str, host: Host, start: Callable[[Sequence[Ticket], float], None]) -> None:
        super().__init__(url, host, start)
        self._entries: dict[Ticket, _Entry] = {}
        self._by_name: dict[str, Ticket] = {}  # the jobs that Redis has
        self._workers: dict[str, Worker] = {}  # by slot, as offered
        self._slots: Counter[Any] = Counter()  # how many of them each backend has
        self._offer, self._offer_due = "", False
        self._learns_slots = False  # so it can use a slot that it has not offered
        self._unstated: dict[Ticket, None] = {}
        self._deferred: list[Ticket] = []  # out of Redis until the next tick
        self._ended: list[str] = []
        self._leader: Leader | None = None
        self._listening: asyncio.Task[None] | None = None
        self._channel_error: Exception | None = None
        self._unheard_beats = self._checks = 0
        self._called_at = 0.0  # when the last call that has been answered was sent
        self._late_grants: dict[str, str] = {}  # their slots by name; they wait for another call's answer

    def submit(self, job: Ticket, now: float) -> Sequence[Ticket]:
        self.restate(job)
        self._events.arrived(job, self._entries[job].first_name, now)
        return self._dispatcher.submit(job, now)

    def release(self, job: Ticket, served: bool) -> None:
        if (entry := self._entries.pop(job, None)) is None:
            return
        self._unstated.pop(job, None)
        self._withdraw(entry)  # in an outage too, since a join under way may have stated it
        if job.worker is not None and job.started_at is not None and job.worker.owner.studied:
            now, url = self._clock(), job.worker.owner.url
            self._events.stopped(entry.first_name, url, now - job.started_at, job.ending(served), now)
        if served and job.worker is not None and job.started_at is not None:
            # With no slot, its time shows no speed.
            slot, speed = (slot_of(job.worker), 1.0) if job.shows_speed else ("", job.worker.speed)
            self._events.ended(entry.first_name, (self._clock() - job.started_at) * speed, slot)
        else:
            self._events.ended(entry.first_name, NOT_SERVED, "")
        self._wake.set()

    def started(self, job: Ticket, now: float) -> None:
        if job.worker is None or (entry := self._entries.get(job)) is None:
            return
        if job.worker.owner.studied:
            self._events.started(entry.first_name, job.worker.owner.url, now)
        if job.marks:
            self._events.marked(entry.first_name, job.worker.owner.url, job.marks)

    def probe(self, backend: Backend, patience: float) -> None:
        if self._leader is not None:
            self._leader.arbiter.probe(backend.url, patience)

    def restate(self, job: Ticket) -> None:
        if job not in self._entries:
            self._entries[job] = _Entry(self._new_name())
        self._unstated[job] = None
        self._wake.set()

    def workers_changed(self) -> None:
        """With no worker that it can use, a replica keeps its waiting jobs to itself."""
        workers = self._dispatcher.workers
        self._offer_due, self._slots = True, Counter(worker.owner for worker in workers)
        self._learns_slots = self._host.settings.learns_slots
        for job, entry in self._entries.items():
            stated = entry.name in self._by_name
            if job.worker is None and (stated != bool(workers) or entry.pin is not job.pin):
                self._unstated[job] = None
        self._wake.set()

    def tick(self, now: float) -> None:
        while self._deferred:
            if (job := self._deferred.pop(0)) in self._entries and job.worker is None:
                self.restate(job)
        if self._leader is not None:
            self._ended += self._leader.tick(now)
            if self._has_news():
                self._wake.set()

    async def close(self) -> None:
        await super().close()
        await self._stop_listening()

    # Telling

    async def _prepare_join(self) -> None:
        await self._stop_listening()
        self._leader = self._channel_error = None
        await self._link.subscribe()
        self._dispatcher.suspend(True, self._clock())  # so that the jobs stated next are all that run
        self._by_name, self._ended, self._late_grants = {}, [], {}
        for entry in self._entries.values():
            entry.name = entry.name or entry.first_name  # so that one from an outage is placed by its age
        self._unstated = dict.fromkeys(sorted(self._entries, key=lambda job: job.worker is None))
        self._offer, self._offer_due = "", True

    def _start_sharing(self) -> None:
        self._listening = asyncio.create_task(self._listen())

    def _serve_alone(self) -> None:
        if self._listening is not None:
            self._listening.cancel()
        self._leader, self._by_name, now = None, {}, self._clock()
        self._start(self._dispatcher.suspend(False, now), now)

    def _has_news(self) -> bool:
        own = self._unstated or self._ended or self._events or self._offer_due or self._late_grants
        return bool(own or self._channel_error or (self._leader and self._leader.arbiter.has_orders))

    async def _call(self, *, check: bool = False, **fields: Any) -> dict[str, Any]:
        if self._channel_error:
            raise self._channel_error
        is_beat, leader = "since" in fields, self._leader
        if is_beat and "join" not in fields:
            self._expect_echo()
        if self._offer_due:
            fields |= self._new_offer()
        if self._unstated:
            fields["jobs"] = self._statements()
        if leader and leader.arbiter.has_orders:
            fields |= leader.arbiter.take_orders()
        if leader and is_beat:
            fields["orphans"] = leader.arbiter.orphans
        if check:
            fields["check"] = self._begin_check()
        fields["ended"], self._ended = self._ended, []
        sent_at, late = asyncio.get_running_loop().time(), list(self._late_grants)
        answer = await self._send(**fields)
        self._called_at = sent_at
        if late and asyncio.get_running_loop().time() < sent_at + link.LEASE_SECONDS:
            for name in late:
                self._take(name, self._late_grants.pop(name))
        if is_beat:
            self.orphans, self.running = answer["orphans"], answer["running"]
            if leader and leader is self._leader and not answer["leader"]:
                self._leader = None
        return answer

    def _expect_echo(self) -> None:
        """Each beat is echoed on the channel. If two joins have not mended that, no grant will ever come."""
        self._unheard_beats += 1
        if self._unheard_beats % _MOST_UNHEARD_BEATS == 0:
            failure = LinkDown if self._unheard_beats <= 2 * _MOST_UNHEARD_BEATS else LinkRefused
            raise failure("its channel to this replica is silent")

    def _new_offer(self) -> dict[str, str]:
        self._offer_due, slots = False, self._slots
        self._workers = {
            f"{backend.url}#{slot}": backend.workers[slot]
            for backend in slots
            for slot in range(self._most_jobs(backend))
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
            terms: dict[str, Any] = {"size": job.size, "priority": job.priority_class}
            if entry.name:
                terms["was"] = entry.name  # so that it keeps its place
            if job.worker is not None:
                terms["slot"] = slot_of(job.worker)
            elif job.pin is not None:
                terms["pin"] = job.pin.url
            if job.takes_turns:
                terms["takes_turns"] = True
            if isinstance(job.tenant, bytes):
                terms["tenant"], terms["weight"] = job.tenant.hex(), job.weight
            if job.doubt and job.worker is None:
                terms["doubt"] = [moment - job.arrived_at for moment in job.doubt if moment < math.inf]
            if self._learns_slots:
                terms["spares"] = True
            if job.marks and (in_force := self._host.learning.plan.cold_costs):
                sources = job.marks.keys() & {cost.source for cost in in_force}
                terms["marks"] = as_text({source: job.marks[source] for source in sources})
            if job.sized_by_route:
                terms["route"] = str(job.kind)  # Lua would round a long number
            entry.name, entry.pin = self._new_name(), job.pin
            self._by_name[entry.name] = job
            statements.append((entry.name, terms, now - (job.started_at or job.arrived_at)))
        return statements

    def _withdraw(self, entry: _Entry) -> None:
        if self._by_name.pop(entry.name, None) is not None:
            self._ended.append(entry.name)

    def _begin_check(self) -> dict[str, Any]:
        """What Redis should hold once it has taken the rest of the call."""
        self._checks += 1
        if self._leader:
            self._leader.arbiter.begin_check()
        running = sum(job.worker is not None for job in self._by_name.values())
        return {"number": self._checks, "jobs": len(self._by_name), "running": running, "offer": self._offer}

    # Hearing

    async def _listen(self) -> None:
        try:
            while True:
                message, self._unheard_beats = await self._link.listen(), 0
                if "term" in message:
                    self._leader = Leader(self._host, message)
                if "changes" in message and self._leader:
                    self._leader.arbiter.hear(message["changes"], message["now"], self._clock())
                    if self._leader.arbiter.has_orders:
                        self._wake.set()
                for name, slot in message.get("grants", ()):
                    self._hear_grant(name, slot)
                if message.get("check") == self._checks:
                    self._end_check(message)
        except Exception as error:
            self._channel_error = error
            self._wake.set()

    async def _stop_listening(self) -> None:
        listening, self._listening = self._listening, None
        while listening is not None and not listening.done():
            listening.cancel()
            await asyncio.wait([listening], timeout=0.1)

    def _end_check(self, message: dict[str, Any]) -> None:
        for name, slot in message["granted"]:
            job = self._by_name.get(name)
            if job and job.worker is None and job not in self._unstated and name not in self._late_grants:
                self.repaired("grants", f"this replica never heard that it has the slot {slot}")
                self._hear_grant(name, slot)
        if "leading" in message:
            arbiter = self._leader and self._leader.arbiter
            if not arbiter or [arbiter.term, arbiter.digest()] != message["leading"]:
                raise OutOfStep(
                    "leader", "this replica leads, and its jobs and backends differ from those there"
                )

    def _hear_grant(self, name: str, slot: str) -> None:
        if asyncio.get_running_loop().time() < self._called_at + _USE_WITHIN_SECONDS:
            self._take(name, slot)
        else:
            self._late_grants[name] = slot
            self._wake.set()

    def _take(self, name: str, slot: str) -> None:
        job, worker = self._by_name.get(name), self._workers.get(slot)
        if job is None or job in self._unstated:
            return
        if worker and job.worker is None and job.pin in (None, worker.owner) and self._has_room(worker):
            now = self._clock()
            job.waited = now > job.arrived_at + _ROUND_TRIP_SECONDS
            self._dispatcher.release(job, now)
            self._start(self._dispatcher.charge(job, worker, now), now)
        elif worker and worker.running and worker.running.at_once:
            # The leader has not heard of that task yet, and would grant the same slot again at once.
            self._withdraw(self._entries[job])
            self._deferred.append(job)
            self._wake.set()
        else:
            self.restate(job)

    def _has_room(self, worker: Worker) -> bool:
        """The leader may not have heard yet that a backend was drained, or has fewer slots."""
        return worker.running is None and worker.owner.jobs < self._most_jobs(worker.owner)

    def _most_jobs(self, backend: Backend) -> int:
        spares = self._host.spares.get(backend)
        return self._slots[backend] + (len(spares.workers) if spares else 0)
