"""The leader's dispatcher, for the jobs of all replicas. It has no I/O and no clock.

Its workers are those that any replica offers. A job that falls to one which its own replica cannot use is
pinned to one that it can, so replicas that disagree on health, or on the backends, lose no capacity.
"""

import hashlib
import json
import logging
import math
import random
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from cardlb import Job, Worker
from cardlb.capacity.allowances import Allowance
from cardlb.capacity.overlaps import Spares
from cardlb.concurrency import Concurrency
from cardlb.learning.plan import Plan
from cardlb.replica_dispatcher import ReplicaDispatcher
from cardlb.warmth.marks import ColdCost, from_text
from cardlb_service.pool.spreading import Turns

log = logging.getLogger("cardlb")

_FOR_TASKS = "tasks on "  # before a slot, it names a job that Redis does not have
_CANDIDATES = 16  # for a pin
_SORT_FREELY, _SORT_PAUSE_SECONDS_A_JOB = 100, 1e-4  # a queue of more jobs is sorted only now and then


class _Offered(NamedTuple):
    slots: int
    speed: float


class _Remote(Job):
    """It has several names only if replicas that served alone have brought several jobs on one slot."""

    __slots__ = ("names", "queued_at", "route", "takes_turns")

    def __init__(self, name: str, terms: dict[str, Any], queued_at: float) -> None:
        super().__init__(terms["size"])
        self.queued_at = queued_at  # its place in the queue, which it keeps however often it comes back
        self.names, self.route = {name}, terms.get("route")
        self.priority_class, self.pin = terms["priority"], terms.get("pin")
        self.takes_turns = "takes_turns" in terms
        self.tenant, self.weight = terms.get("tenant"), terms.get("weight", 1.0)
        if ages := terms.get("doubt"):
            self.doubt = queued_at + ages[0], queued_at + ages[1] if ages[1:] else math.inf
        self.marks = from_text(terms["marks"]) if "marks" in terms else None


class Arbiter:
    """`held_until` is given a dead replica's job as its size, its worker's speed and its start."""

    def __init__(self, term: int, held_until: Callable[[float, float, float], float]) -> None:
        self.term, self._held_until = term, held_until
        self._grants: list[tuple[str, str]] = []  # names and slots
        self._granted_since_check: set[str] = set()
        self._next_job = ""  # it gets the next slot to be freed
        self._next_job_in_redis: str | None = ""  # None if that is not known
        self._dispatcher: ReplicaDispatcher[_Remote] = ReplicaDispatcher([], "fcfs")
        self._dispatcher.suspend(True, 0.0)
        self._informed = False
        self._turns = Turns()
        self._offers: dict[str, dict[str, _Offered]] = {}  # by replica and URL
        self._offer_texts: dict[str, str] = {}
        self._merged: dict[str, _Offered] = {}  # by URL: the least that any replica offers
        self._allowances: Mapping[str, Allowance] = {}  # by URL, of the backends that have spare workers
        self._without_spares: set[str] = (
            set()
        )  # replicas that would turn down a slot which they did not offer
        self._spares: dict[str, Spares] = {}
        self._workers: dict[str, Worker] = {}  # each is owned by its URL
        self._slots: dict[Worker, str] = {}
        self._offered: set[Worker] = set()
        self._not_offered: set[Worker] = set()  # but may still run a job
        self._stand_ins: dict[Worker, list[_Remote]] = {}  # a stand-in for each job on a slot but the first
        self._jobs: dict[str, _Remote] = {}
        self._last_queued_at = self._sort_at = -math.inf
        self._out_of_order = False
        self._orphans: dict[str, float] = {}
        self._with_tasks: set[str] = set()  # slots

    @property
    def has_orders(self) -> bool:
        return bool(self._grants) or self._next_job != self._next_job_in_redis

    @property
    def orphans(self) -> int:
        return len(self._orphans)

    def take_orders(self) -> dict[str, Any]:
        orders = {"term": self.term, "grants": self._grants, "heir": self._next_job}  # 0.2.0 fixed the name
        self._grants, self._next_job_in_redis = [], self._next_job
        return orders

    def begin_check(self) -> None:
        """Redis is about to work out its digest, with all the orders that have been taken so far."""
        self._granted_since_check = set()

    def digest(self) -> int:
        """Of what Redis should have held at the check. `survey` in queue.lua makes the same sum."""
        texts = [replica + text for replica, text in self._offer_texts.items()]
        for name, job in self._jobs.items():
            if name.startswith(_FOR_TASKS):
                continue
            runs = job.started_at is not None and name not in self._granted_since_check
            slot = self._slots[job.worker] if runs and job.worker else ""
            texts.append(name + slot + (" orphan" if name in self._orphans else ""))
        hashes = (hashlib.sha1(text.encode(), usedforsecurity=False).digest()[:4] for text in texts)
        return sum(map(int.from_bytes, hashes)) % 2**32

    def follow(self, plan: Plan, max_wait: float, size_of: Callable[[int], float], now: float) -> None:
        """`size_of` gives a route's mean."""
        dispatcher = self._dispatcher
        dispatcher.overrun, dispatcher.max_wait = plan.overrun, max_wait
        dispatcher.resize_held(lambda job: job.size if job.route is None else size_of(int(job.route)))
        self._grant(dispatcher.set_policy(plan.context.policy, plan.thresholds, now, blind=plan.blind), now)

    def allow(self, allowances: Mapping[str, Allowance], now: float) -> None:
        """These backends may get jobs beyond their slots."""
        if allowances != self._allowances:
            self._allowances = allowances
            self._use_offers(now)

    def weigh_warmth(self, costs: Sequence[ColdCost], concurrency: Mapping[str, Concurrency]) -> None:
        self._dispatcher.weigh_warmth(costs, concurrency)

    def keep_for_tasks(self, slots: set[str], size: float, now: float) -> None:
        """These slots get no job."""
        before, self._with_tasks = self._with_tasks, slots
        for slot in slots - before:
            self._add_running(_FOR_TASKS + slot, {"size": size, "priority": 0, "slot": slot}, now, now)
        for slot in before - slots:
            self._end(_FOR_TASKS + slot, now)

    def probe(self, url: str, patience: float) -> None:
        self._dispatcher.probe(url, patience)

    def hear(self, changes: Iterable[Sequence[Any]], their_now: float, now: float) -> None:
        """The first changes that it hears are the whole state, in no order."""
        if not self._informed:
            changes = sorted(changes, key=lambda change: change[2]["at"] if change[0] == "job" else -1e18)
        for what, name, *details in changes:
            if what == "job":
                self._add(name, details[0], now - (their_now - details[0]["at"]), now)
                continue
            self._restore_order(now)  # before a slot can come free
            if what == "offer":
                self._offer(name, details[0], now)
            elif what == "heir":
                self._hand_over(name, details[0], details[1], now)
            else:
                self._end(name, now)
        if not self._informed:
            self._informed = True
            self._grant(self._dispatcher.suspend(False, now), now)
        self._restore_order(now)
        self._name_next_job(now)

    def tick(self, now: float) -> list[str]:
        """Returns the dead replicas' jobs that may now count as ended."""
        self._restore_order(now)
        self._grant(self._dispatcher.advance(now), now)
        self._name_next_job(now)
        over = [name for name, until in self._orphans.items() if until <= now]
        self._orphans.update(dict.fromkeys(over, math.inf))
        return over

    def _offer(self, replica: str, text: str, now: float) -> None:
        self._next_job_in_redis = None if self._informed else ""  # an offer takes it back there
        self._offers[replica] = {url: _Offered(slots, speed) for url, slots, speed in json.loads(text)}
        self._offer_texts[replica] = text
        if not self._offers[replica]:
            del self._offers[replica], self._offer_texts[replica]
            self._without_spares.discard(replica)
        merged = self._merged = {}
        for offer in self._offers.values():
            for url, offered in offer.items():
                merged[url] = min(merged.get(url, offered), offered)
        self._use_offers(now)

    def _use_offers(self, now: float) -> None:
        merged, spares_before = self._merged, self._spares
        self._spares = {} if self._without_spares else self._spare_workers()
        places = sorted((slot, url) for url in merged for slot in range(merged[url].slots))
        workers = [self._worker(f"{url}#{slot}") for slot, url in places]
        changed = workers != self._dispatcher.workers or self._spares != spares_before
        for worker in (*workers, *(worker for spares in self._spares.values() for worker in spares.workers)):
            changed |= worker.speed != merged[worker.owner].speed
            worker.speed = merged[worker.owner].speed
        if changed:
            self._grant(self._dispatcher.set_workers(workers, now, _spares=self._spares), now)
            for gone in [each for each in self._slots if each.owner not in merged and not each.jobs]:
                del self._workers[self._slots.pop(gone)]
        self._offered = set(workers)
        self._not_offered = {each for each in self._slots if each.running and each not in self._offered}

    def _spare_workers(self) -> dict[str, Spares]:
        """Only once every replica offers the slots that the leader does."""
        return {
            url: Spares.of(its, [self._worker(f"{url}#{slot}") for slot in its.spare_slots])
            for url, its in self._allowances.items()
            if url in self._merged and self._merged[url].slots == its.slots
        }

    def _worker(self, slot: str) -> Worker:
        if slot not in self._workers:
            worker = self._workers[slot] = Worker(slot.rpartition("#")[0])
            self._slots[worker] = slot
        return self._workers[slot]

    def _add(self, name: str, terms: dict[str, Any], since: float, now: float) -> None:
        if "slot" in terms:
            self._add_running(name, terms, since, now)
            return
        self._note_spares(name, "spares" in terms, now)
        # It comes back if its replica has stated it again, or if its grant met a slot that was taken.
        if before := self._jobs.get(name) or self._jobs.get(terms.get("was", "")):
            since = before.queued_at
        elif self._informed and "was" not in terms:
            since = max(now, math.nextafter(self._last_queued_at, math.inf))
        self._end(name, now)
        job = self._jobs[name] = _Remote(name, terms, since)
        self._grant(self._enqueue(job, now), now)

    def _note_spares(self, name: str, takes_spares: bool, now: float) -> None:
        replica = name.partition("-")[0]
        if takes_spares == (replica in self._without_spares):
            self._without_spares ^= {replica}
            self._use_offers(now)

    def _enqueue(self, job: _Remote, now: float) -> Sequence[_Remote]:
        if job.takes_turns and self._informed:
            started = self._turns.submit(self._dispatcher, job, now)
        else:
            started = self._dispatcher.submit(job, now if self._informed else job.queued_at)
        job.arrived_at = job.queued_at
        self._out_of_order |= job.started_at is None and job.queued_at < self._last_queued_at
        self._last_queued_at = max(self._last_queued_at, job.queued_at)
        return started

    def _restore_order(self, now: float) -> None:
        """Put the jobs that have come back in their places. The dispatcher sorts by age as it resumes."""
        if self._out_of_order and self._informed and now >= self._sort_at:
            self._out_of_order = False
            self._sort_at = now + (self._dispatcher.waiting - _SORT_FREELY) * _SORT_PAUSE_SECONDS_A_JOB
            self._grant(self._dispatcher.suspend(False, now), now)

    def _add_running(self, name: str, terms: dict[str, Any], since: float, now: float) -> None:
        worker = self._worker(terms["slot"])
        if name not in self._jobs:
            job = _Remote(name, terms, since)
            if worker.running is None:
                started = self._dispatcher.charge(job, worker, since)
                if worker not in self._offered:
                    self._not_offered.add(worker)
            else:  # it counts towards its backend's limit too
                started = self._dispatcher.charge(job, Worker(worker.owner, worker.speed), since)
                self._stand_ins.setdefault(worker, []).append(job)
            assert isinstance(worker.running, _Remote)
            self._jobs[name] = worker.running
            worker.running.names.add(name)
            self._grant((other for other in started if other is not job), now)
        if terms.get("orphan"):
            until = self._orphans[name] = self._held_until(terms["size"], worker.speed, since)
            log.warning(
                "a replica is silent in the midst of a job on %s, whose slot stays taken until it is back, "
                "or for %.1f s (timeouts.orphan)", worker.owner, max(until - now, 0),
            )  # fmt: skip

    def _hand_over(self, name: str, terms: dict[str, Any], ended: str, now: float) -> None:
        """Redis has given the slot of a job that `ended` to the job that was named next."""
        queued_at = self._jobs[name].queued_at if name in self._jobs else now
        self._end(name, now)
        before = self._jobs.get(ended)
        if before and before.started_at is not None and before.names == {ended}:
            self._orphans.pop(ended, None)
            self._jobs[name] = _Remote(name, terms, queued_at)
            self._dispatcher.replace_running(self._jobs.pop(ended), self._jobs[name], now)
        else:
            self._add_running(name, terms, now, now)
            self._end(ended, now)

    def _name_next_job(self, now: float) -> None:
        """Only if any slot that is freed will do: each is still offered, and by the job's replica too."""
        self._next_job = ""
        if any(worker.running for worker in self._not_offered):
            return
        if (job := self._dispatcher.next_on_any_worker(now)) is not None:
            (name,) = job.names
            self._next_job = name if len(self._offer_for(name)) == len(self._merged) else ""

    def _offer_for(self, name: str) -> dict[str, _Offered]:
        return self._offers.get(name.partition("-")[0], {})

    def _end(self, name: str, now: float) -> None:
        self._orphans.pop(name, None)
        self._granted_since_check.discard(name)
        if (job := self._jobs.pop(name, None)) is None:
            return
        job.names.remove(name)
        if job.names and (worker := job.worker):
            job = self._stand_ins[worker].pop()
            if not self._stand_ins[worker]:
                del self._stand_ins[worker]
        self._grant(self._dispatcher.release(job, now), now)

    def _grant(self, started: Iterable[_Remote], now: float) -> None:
        jobs = deque(started)
        while jobs:
            job = jobs.popleft()
            assert job.worker is not None
            (name,) = job.names
            offer = self._offer_for(name)
            if job.worker.owner in offer:
                self._grants.append((name, self._slots[job.worker]))
                self._granted_since_check.add(name)
                continue
            jobs += self._dispatcher.release(job, now)
            if offer:
                job.pin = self._least_loaded(list(offer))
                jobs += self._enqueue(job, now)
            else:  # its replica is dead, or will state it again
                del self._jobs[name]

    def _least_loaded(self, urls: list[str]) -> str:
        def load(url: str) -> float:
            slots = min(offer[url].slots for offer in self._offers.values() if url in offer)
            jobs = sum(self._workers[f"{url}#{slot}"].jobs for slot in range(slots))
            jobs += sum(worker.jobs for worker in self._not_offered if worker.owner == url)
            return (jobs + self._dispatcher.count_held_for(url)) / slots

        return min(urls if len(urls) <= _CANDIDATES else random.sample(urls, _CANDIDATES), key=load)
