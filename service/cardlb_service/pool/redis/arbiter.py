"""The leader's dispatcher, for the jobs of all replicas. It has no I/O and no clock.

Its workers are those that any replica offers. A job that falls to one which its own replica cannot use is
pinned to one that it can, so replicas that disagree on health, or on the backends, lose no capacity.
"""

import json
import logging
import random
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from cardlb import Dispatcher, Job, Worker
from cardlb.learning.learner import Plan

log = logging.getLogger("cardlb")

_CANDIDATES = 16  # for a pin


class _Offered(NamedTuple):
    slots: int
    speed: float


class _Remote(Job):
    """It has several names only if replicas that served alone have brought several jobs on one slot."""

    __slots__ = ("names", "route")

    def __init__(self, name: str, terms: dict[str, Any]) -> None:
        super().__init__(terms["size"])
        self.names, self.route = {name}, terms.get("route")
        self.priority_class, self.pin = terms["priority"], terms.get("pin")


class Arbiter:
    """`held_until` is given a dead replica's job as its size, its worker's speed and its start."""

    def __init__(self, term: int, held_until: Callable[[float, float, float], float]) -> None:
        self.term, self._held_until = term, held_until
        self._grants: list[tuple[str, str]] = []  # names and slots
        self._heir = self._named_heir = ""  # the job that gets the next slot to be freed
        self._dispatcher: Dispatcher[_Remote] = Dispatcher([], "fcfs")
        self._dispatcher.suspend(True, 0.0)
        self._informed, self._backends = False, 0
        self._offers: dict[str, dict[str, _Offered]] = {}  # by replica and URL
        self._workers: dict[str, Worker] = {}  # each is owned by its URL
        self._slots: dict[Worker, str] = {}
        self._jobs: dict[str, _Remote] = {}
        self._orphans: dict[str, float] = {}

    @property
    def has_orders(self) -> bool:
        return bool(self._grants) or self._heir != self._named_heir

    @property
    def orphans(self) -> int:
        return len(self._orphans)

    def take_orders(self) -> dict[str, Any]:
        orders = {"term": self.term, "grants": self._grants, "heir": self._heir}
        self._grants, self._named_heir = [], self._heir
        return orders

    def follow(self, plan: Plan, max_wait: float, size_of: Callable[[int], float], now: float) -> None:
        """`size_of` gives a route's mean."""
        dispatcher = self._dispatcher
        dispatcher.overrun, dispatcher.max_wait = plan.overrun, max_wait
        dispatcher.resize_held(lambda job: job.size if job.route is None else size_of(int(job.route)))
        self._grant(dispatcher.set_policy(plan.context.policy, plan.thresholds, now, blind=plan.blind), now)

    def hear(self, changes: Iterable[Sequence[Any]], their_now: float, now: float) -> None:
        """The first changes that it hears are the whole state, in no order."""
        if not self._informed:
            changes = sorted(changes, key=lambda change: change[2]["at"] if change[0] == "job" else -1e18)
        for what, name, *details in changes:
            if what == "offer":
                self._offer(name, json.loads(details[0]), now)
            elif what == "job":
                self._add(name, details[0], now - (their_now - details[0]["at"]), now)
            elif what == "heir":
                self._inherit(name, details[0], details[1], now)
            else:
                self._end(name, now)
        if not self._informed:
            self._informed = True
            self._grant(self._dispatcher.suspend(False, now), now)
        self._name_heir(now)

    def tick(self, now: float) -> list[str]:
        """Returns the dead replicas' jobs that may now count as ended."""
        self._grant(self._dispatcher.advance(now), now)
        self._name_heir(now)
        over = [name for name, until in self._orphans.items() if until <= now]
        for name in over:
            del self._orphans[name]
        return over

    def _offer(self, replica: str, backends: list[tuple[str, int, float]], now: float) -> None:
        self._offers[replica] = {url: _Offered(slots, speed) for url, slots, speed in backends}
        if not backends:
            del self._offers[replica]
        merged: dict[str, _Offered] = {}
        for offer in self._offers.values():
            for url, offered in offer.items():
                merged[url] = min(merged.get(url, offered), offered)
        self._backends = len(merged)
        places = sorted((slot, url) for url in merged for slot in range(merged[url].slots))
        workers = [self._worker(f"{url}#{slot}") for slot, url in places]
        changed = workers != self._dispatcher.workers
        for worker in workers:
            changed |= worker.speed != merged[worker.owner].speed
            worker.speed = merged[worker.owner].speed
        if changed:
            self._grant(self._dispatcher.set_workers(workers, now), now)
            for gone in [each for each in self._slots if each.owner not in merged and not each.jobs]:
                del self._workers[self._slots.pop(gone)]

    def _worker(self, slot: str) -> Worker:
        if slot not in self._workers:
            worker = self._workers[slot] = Worker(slot.rpartition("#")[0])
            self._slots[worker] = slot
        return self._workers[slot]

    def _add(self, name: str, terms: dict[str, Any], since: float, now: float) -> None:
        if "slot" not in terms:
            self._end(name, now)  # it comes a second time if its grant met a slot that was taken
            job = self._jobs[name] = _Remote(name, terms)
            self._grant(self._dispatcher.submit(job, now if self._informed else since), now)
            return
        worker = self._worker(terms["slot"])
        if name not in self._jobs:
            if worker.running is None:
                self._dispatcher.charge(_Remote(name, terms), worker, since)
            assert isinstance(worker.running, _Remote)
            self._jobs[name] = worker.running
            worker.running.names.add(name)
        if terms.get("orphan"):
            until = self._orphans[name] = self._held_until(terms["size"], worker.speed, since)
            log.warning(
                "a replica has died in the midst of a job on %s, whose slot stays taken for %.1f s "
                "(timeouts.orphan)", worker.owner, max(until - now, 0),
            )  # fmt: skip

    def _inherit(self, name: str, terms: dict[str, Any], ended: str, now: float) -> None:
        self._end(name, now)
        before = self._jobs.get(ended)
        if before and before.worker and before.names == {ended}:
            self._orphans.pop(ended, None)
            self._jobs[name] = _Remote(name, terms)
            self._dispatcher.hand_over(self._jobs.pop(ended), self._jobs[name], now)
        else:
            self._add(name, terms, now, now)
            self._end(ended, now)

    def _name_heir(self, now: float) -> None:
        """Only a job whose replica can use every worker."""
        self._heir = ""
        if (job := self._dispatcher.heir(now)) is not None:
            (name,) = job.names
            self._heir = name if len(self._offer_for(name)) == self._backends else ""

    def _offer_for(self, name: str) -> dict[str, _Offered]:
        return self._offers.get(name.partition("-")[0], {})

    def _end(self, name: str, now: float) -> None:
        self._orphans.pop(name, None)
        if (job := self._jobs.pop(name, None)) is not None:
            job.names.remove(name)
            if not job.names:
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
                continue
            jobs += self._dispatcher.release(job, now)
            if offer:
                job.pin = self._least_loaded(list(offer))
                jobs += self._dispatcher.submit(job, now)
            else:  # its replica is dead, or will state it again
                del self._jobs[name]

    def _least_loaded(self, urls: list[str]) -> str:
        def load(url: str) -> float:
            slots = min(offer[url].slots for offer in self._offers.values() if url in offer)
            jobs = sum(self._workers[f"{url}#{slot}"].jobs for slot in range(slots))
            return (jobs + self._dispatcher.count_held_for(url)) / slots

        return min(urls if len(urls) <= _CANDIDATES else random.sample(urls, _CANDIDATES), key=load)
