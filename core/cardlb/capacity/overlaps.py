"""Held jobs that start beyond a backend's slots: beside a long job, or ahead into the backend's own queue.

Such a job runs on a spare worker, which no policy sees. It still counts against its backend: a slot that
comes free is withheld from the policy until the backend has fewer jobs than slots.
"""

import math
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from cardlb.capacity.allowances import Allowance
from cardlb.capacity.overlap_rules import Overlap, fits_beside, goes_ahead, has_long_queue, is_under_its_share
from cardlb.capacity.roster import Roster
from cardlb.concurrency import Concurrency
from cardlb.ledger import Job, Worker

MOST_TO_WEIGH = 16  # backends for one job. Those of a larger pool are weighed in turns


class Spares(NamedTuple):
    """The workers that a backend has beyond its slots, and the rule for their use."""

    workers: Sequence[Worker]
    overlap: Overlap = Overlap.NONE
    concurrency: Concurrency = Concurrency()
    hop: float = 0.0

    @classmethod
    def of(cls, allowance: Allowance, workers: Sequence[Worker]) -> "Spares":
        return cls(workers, allowance.overlap, allowance.concurrency, allowance.hop)

    def free_worker(self) -> Worker | None:
        return next((worker for worker in self.workers if worker.running is None), None)


class _Backend:
    def __init__(self, slots: Sequence[Worker], spares: Spares) -> None:
        self.slots, self.spares = slots, spares
        self.capacity = slots[0].speed * spares.concurrency.throughput(len(slots))
        started = {each: each.running.started_at for each in (*slots, *spares.workers) if each.running}
        self.busy = sorted(started, key=lambda worker: started[worker] or 0.0)  # in the order of sending
        self.withheld: list[Worker] = []
        self._counted_until = math.inf

    @property
    def excess(self) -> int:
        """Its jobs less its slots."""
        return len(self.busy) - len(self.slots)

    def add(self, worker: Worker, now: float) -> None:
        self._count_delays(now)
        self.busy.append(worker)

    def remove(self, worker: Worker, now: float) -> None:
        self._count_delays(now)
        self.busy.remove(worker)

    def _count_delays(self, now: float) -> None:
        """The ledger takes a job's age for its progress, so the time that it lost to others is taken off."""
        elapsed, self._counted_until = now - self._counted_until, now
        if elapsed > 0 and self.busy:
            running = min(len(self.busy), self.spares.concurrency.at_once)
            lost = 1 - self.spares.concurrency.throughput(running) / running
            for place, worker in enumerate(self.busy):
                worker.started_at += elapsed * lost if place < running else elapsed

    def left(self, now: float, overrun: float) -> list[float]:
        """The seconds that each of its jobs still needs, from the least."""
        self._count_delays(now)
        return sorted(worker.work(now, overrun) for worker in self.busy)

    def free_in(self, left: Sequence[float]) -> float:
        return sum(left[: max(self.excess, 0) + 1]) if left else math.inf


class Overlaps:
    """It lasts as long as its roster, which it keeps in step: call `started` and `ended` for every job."""

    def __init__(self, roster: Roster, spares: Mapping[Hashable, Spares]) -> None:
        self._roster = roster
        self._backends = {
            owner: _Backend(slots, its) for owner, its in spares.items() if (slots := roster.owned_by(owner))
        }
        backends = self._backends.values()
        self._turns = deque(backend for backend in backends if backend.spares.overlap)
        self._plain = [worker for worker in roster.workers if worker.owner not in self._backends]
        self._capacity = sum(each.speed for each in self._plain) + sum(each.capacity for each in backends)
        self.all_share = not self._plain and all(each.spares.overlap is Overlap.BESIDE for each in backends)
        self.spares_in_use = sum(worker not in roster for each in backends for worker in each.busy)
        for backend in backends:
            self._withhold(backend)

    def is_spare(self, worker: Worker) -> bool:
        return (backend := self._backends.get(worker.owner)) is not None and worker in backend.spares.workers

    def withholds(self, worker: Worker) -> bool:
        return (backend := self._backends.get(worker.owner)) is not None and worker in backend.withheld

    def started(self, worker: Worker, now: float) -> None:
        """Call it in place of the roster's `mark_busy`."""
        backend = self._backends.get(worker.owner)
        if backend is None:
            self._roster.mark_busy(worker)
            return
        backend.add(worker, now)
        if worker in backend.withheld:  # it was chosen elsewhere, as by the leading replica
            backend.withheld.remove(worker)
        elif worker in self._roster:
            self._roster.mark_busy(worker)
            return
        else:
            self.spares_in_use += 1
        self._withhold(backend)

    def ended(self, worker: Worker, now: float) -> None:
        """Call it in place of the roster's `mark_idle`."""
        backend = self._backends.get(worker.owner)
        if backend is None:
            self._roster.mark_idle(worker)
            return
        backend.remove(worker, now)
        if worker in self._roster:
            backend.withheld.append(worker)
        else:
            self.spares_in_use -= 1
        if backend.excess < 0:
            self._roster.mark_idle(backend.withheld.pop())

    def next_free(self, now: float, overrun: float) -> float:
        """Seconds until a slot is likely free. A large pool makes do with the next end of a job."""
        if len(self._backends) + len(self._plain) > MOST_TO_WEIGH:
            return self._roster.next_free(now, overrun)
        times = [backend.free_in(backend.left(now, overrun)) for backend in self._backends.values()]
        times += [worker.work(now, overrun) for worker in self._plain if worker.running is not None]
        return min(times, default=math.inf)

    def place(
        self, job: Job, waiting: int, all_jobs: int, now: float, overrun: float, only: Sequence[Hashable] = ()
    ) -> Worker | None:
        """A spare worker on which a job that has no slot had better start now. `only` may name backends."""
        if only:
            backends = [each for each in map(self._backends.get, only) if each and each.spares.overlap]
            wait = min((each.free_in(each.left(now, overrun)) for each in backends), default=0.0)
        elif job.pin is None:
            backends = list(islice(self._turns, MOST_TO_WEIGH))
            self._turns.rotate(-len(backends))
            wait = self.next_free(now, overrun) if backends else 0.0
        elif (its_own := self._backends.get(job.pin)) and its_own.spares.overlap:
            backends, wait = [its_own], its_own.free_in(its_own.left(now, overrun))
        else:
            return None
        best, least_cost = None, math.inf
        for backend in backends:
            if backend.excess < 0 or (spare := backend.spares.free_worker()) is None:
                continue
            _, overlap, (at_once, cores, slowdown), hop = backend.spares
            seconds, left = job.size / spare.speed, backend.left(now, overrun)
            cost = sum(min(seconds, each) for each in left)
            if overlap is Overlap.FAIR_SHARE:
                fits = is_under_its_share(len(left), backend.capacity, all_jobs, self._capacity)
                cost = seconds * len(left) / backend.capacity
            else:
                shares = overlap is Overlap.BESIDE and len(left) < at_once
                its_queue = waiting * (backend.capacity / self._capacity if job.pin is None else 1)
                fits = shares and (
                    fits_beside(cost, cores, slowdown, wait) or has_long_queue(len(left), slowdown, its_queue)
                )
                if not fits and backend.excess == 0:
                    fits, cost = goes_ahead(left[0], hop, wait, waiting), left[0]
            if fits and cost < least_cost:
                best, least_cost = spare, cost
        return best

    def _withhold(self, backend: _Backend) -> None:
        """Take idle slots from the policy, until it has no more than the backend has room for."""
        taken = {*backend.busy, *backend.withheld}
        idle = [each for each in backend.slots if each not in taken]
        for worker in idle[max(-backend.excess, 0) :]:
            self._roster.mark_busy(worker)
            backend.withheld.append(worker)
