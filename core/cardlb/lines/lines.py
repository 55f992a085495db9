"""Chooses a line for each job, and finds the waiting jobs that should change lines. It starts none itself."""

import math
from collections.abc import Callable
from itertools import islice

from cardlb.capacity.capacity import Capacity
from cardlb.capacity.warmth import Warmth
from cardlb.in_force import InForce
from cardlb.ledger import Job, Worker, is_rough
from cardlb.lines.stranded import Stranded, by_urgency
from cardlb.lines.warm_choice import is_worth_moving, warmer_line
from cardlb.rules import Arrival

_SEARCH_PAUSE_SECONDS = 0.001  # after a search finds no misplaced job, so that not every event has one
_MOST_PASSED = 1000  # jobs at the head of a line


class Lines:
    def __init__(self, capacity: Capacity, in_force: InForce, draw: Callable[[], float]) -> None:
        self._capacity, self._draw = capacity, draw
        self.warmth: Warmth | None = None
        self._stranded = Stranded()
        self._stranded.may_move = self._may_move
        self.watch = self._stranded.watch
        self.pool_grew = self._stranded.pool_grew
        self._placed = 0
        self._search_at = -math.inf
        self.follow(in_force)

    def follow(self, in_force: InForce) -> None:
        self._policy, self._limits = in_force.acting, in_force.limits
        self._stranded.reconsider(heeds_lateness=self._policy.ranked)

    def place(self, job: Job, now: float) -> Worker:
        """The worker whose line the job is to join."""
        shown = job.size, self._draw(), self._placed
        job.placed_as = tuple.__new__(Arrival, shown)  # at half the cost of Arrival(...)
        job.pool_epoch = self._stranded.epoch
        self._placed += job.pin is None
        return self._choose(job, now)

    def successor(self, worker: Worker, now: float) -> Job:
        """The first job of a free worker's line that may be in time, or a more urgent stranded one."""
        first = next(iter(worker.line))
        if first.doubted:
            first = next((job for job in islice(worker.line, _MOST_PASSED) if not job.doubted), first)
        stranded = self._stranded.most_urgent([worker], now)
        return by_urgency([first, stranded[0]], now)[0] if stranded and not stranded[0].doubted else first

    def fetch(self, now: float) -> tuple[Job, Worker] | None:
        """A waiting job that should leave its line, and the idle worker to run it."""
        idle = self._capacity.roster.idle
        return (self._stranded.most_urgent(idle, now) or self._misplaced(now)) if idle else None

    def _choose(self, job: Job, now: float) -> Worker:
        roster, overrun = self._capacity.roster, self._capacity.overrun
        if job.pin is not None:
            return min(roster.owned_by(job.pin), key=lambda worker: worker.work(now, overrun))
        worker = roster.choose(self._policy, job.placed_as, self._limits, now, overrun)
        if self.warmth is None or not self._policy.follows_load:
            return worker
        return warmer_line(self.warmth, job, worker, now, overrun)

    def _may_move(self, job: Job, to: Worker, now: float) -> bool:
        if job.at_once:
            return False
        return self.warmth is None or is_worth_moving(self.warmth, job, to, now, self._capacity.overrun)

    def _misplaced(self, now: float) -> tuple[Job, Worker] | None:
        """With rough estimates or slots to spare: a line's first job, if it would now get an idle worker."""
        if now < self._search_at:
            return None
        roster, overrun, policy = self._capacity.roster, self._capacity.overrun, self._policy
        spare = roster.has_slots_to_spare and policy.follows_load
        if not (spare or (policy.ranked and is_rough(overrun))):
            return None
        jobs = self._stranded.leaders(now)
        choices = roster.idle_choices(
            policy.rule, (job.placed_as for job in jobs), self._limits, now, overrun
        )
        for job, choice in zip(jobs, choices, strict=True):
            worker = choice if job.pin is None else self._choose(job, now)
            if worker and worker.running is None and self._may_move(job, worker, now):
                return job, worker
        if roster.is_large:
            self._search_at = now + _SEARCH_PAUSE_SECONDS
        return None
