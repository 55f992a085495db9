"""Refuses the jobs that clearly cannot end by their deadline, and has the unlikely ones go last.

A refusal goes by the least that jobs may take. Going last costs little if it is wrong, so that goes by the
most, and also by how long clients have been seen to wait.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import cast

from cardlb import Worker
from cardlb.overload.lazy_heap import LazyHeap
from cardlb.overload.patience import Patience
from cardlb.proxy_dispatcher import ProxyDispatcher
from cardlb_service.pool.overload.times import Times
from cardlb_service.pool.ticket import Ticket
from cardlb_service.sizing.sizer import Sizer
from cardlb_service.wire.refusal import Refusal

MOST_WEIGHED = 64  # jobs ahead, and workers. What lies beyond counts as no wait
_JITTER_SECONDS = 0.01
_LEAST_PATIENCE_SECONDS = 0.02  # a client that closes its side sooner has only finished sending
_CHANGE = 0.1  # in the clients' patience, at which the waiting jobs are weighed again
# Refused jobs are never measured. So after so many, with none served for so long, their kind starts afresh.
_STALE_REFUSALS, _STALE_SECONDS = 20, 60.0


class InTime:
    def __init__(self, dispatcher: ProxyDispatcher[Ticket], sizer: Sizer) -> None:
        self._dispatcher, self.times, self.patience = dispatcher, Times(sizer), Patience()
        self.restate: Callable[[Ticket], None] = lambda job: None  # to the other replicas
        self._last_starts: LazyHeap[Ticket] = LazyHeap()  # the waiting jobs that have a deadline
        self._fastest = self._slowest = 1.0
        self._may_overlap = self._expiring = False
        self._applied_patience = math.inf
        self._refusals, self._refusing_since = 0, 0.0  # for their own size, since a job was served

    def follow_workers(self, workers: Sequence[Worker], may_overlap: bool) -> None:
        speeds = [worker.speed for worker in workers] or [1.0]
        self._fastest, self._slowest, self._may_overlap = max(speeds), min(speeds), may_overlap

    def weigh(self, job: Ticket, now: float) -> bool:
        """Before it is submitted. False if it has been refused."""
        job.doubt = self._doubt(job)
        if now + self._least(job) / self._fastest <= job.due:
            return True
        if not self._refusals:
            self._refusing_since = now
        self._refusals += 1
        self._refuse(job, now, 0.0)
        if self._refusals >= _STALE_REFUSALS and now >= self._refusing_since + _STALE_SECONDS:
            self._refusals = 0
            self.times.forget(job)
        return False

    def watch(self, job: Ticket, now: float) -> None:
        """For a job with a deadline that has been submitted."""
        sent = job.started_at is not None or (job.worker is not None and self._dispatcher.sends_at_once)
        if not sent and job in self._dispatcher and self.may_start(job, now):
            self._last_starts.put(job, job.due - self._least(job) / self._fastest)

    def may_start(self, job: Ticket, now: float) -> bool:
        """False if it has been refused."""
        self._last_starts.discard(job)
        wait = self._least_wait(job, now) if job.started_at is None else 0.0
        if now + wait + self._least(job) / self._fastest <= job.due:
            return True
        self._refuse(job, now, wait)
        return False

    def expire(self, now: float) -> None:
        if self._expiring:
            return
        self._expiring, waiting = True, self._last_starts
        try:
            while waiting and waiting.top()[0] < now:
                waiting.discard(job := waiting.top()[1])
                self._refuse(job, now, 0.0)
        finally:
            self._expiring = False

    def ended(self, job: Ticket, now: float, served: bool) -> None:
        """Before the dispatcher hears of it, so that its worker is offered no job that is too late."""
        if served and job.worker is not None and job.started_at is not None:
            self.times.note(job, (now - job.started_at) * job.worker.speed)
            self._refusals = 0
        if self.patience.leavers and job.since is not None and not job.failed:
            self.patience.note(now - job.since, stayed=True)
        if job.due < math.inf:
            self._last_starts.discard(job)
        if job.started_at is not None and self._last_starts:
            self.expire(now)

    def client_left(self, job: Ticket, now: float) -> None:
        """After its whole request had come, and before any of the reply."""
        if job.since is None or now < job.since + _LEAST_PATIENCE_SECONDS:
            return
        self.patience.note(now - job.since, stayed=False)
        job.since, timeout = None, self.patience.timeout
        if timeout is None:
            self._applied_patience = math.inf
        elif abs(timeout.first - self._applied_patience) > _CHANGE * timeout.first:
            self._applied_patience = timeout.first
            for other in [each for each in self._dispatcher.waiting_jobs() if each.since is not None]:
                self._dispatcher.doubt(other, self._doubt(other))
                if other.worker is None:
                    self.restate(other)

    def _least(self, job: Ticket) -> float:
        return self.times.factors(job).low * job.size

    def _doubt(self, job: Ticket) -> tuple[float, float] | None:
        """From when it would risk ending too late, until its client has shown that it waits on."""
        if job.since is None:
            return None
        end, until = job.due, math.inf
        if (timeout := self.patience.timeout) and job.since + timeout.first < end:
            end, until = job.since + timeout.first, job.since + timeout.last
            until = math.inf if end > job.due - _CHANGE * timeout.first else until
        if end == math.inf:
            return None
        most = self.times.factors(job).high * job.size / self._slowest + _JITTER_SECONDS
        # Where times spread widely, every job runs some risk. It then keeps half of its usual slack.
        return max(end - most, job.since + (end - job.since - job.size / self._slowest) / 2), until

    def _least_wait(self, job: Ticket, now: float) -> float:
        """If the jobs ahead are as quick as they may be, and those that would be late step aside."""
        workers, ahead = self._dispatcher.ahead_of(job)
        if self._may_overlap or not 0 < len(workers) <= MOST_WEIGHED:
            return 0.0
        free_at = sorted(self._first_free_at(worker, now) for worker in workers)
        for other in islice(ahead, MOST_WEIGHED):
            if other.doubt is None or free_at[0] < other.doubt[0] or self._dispatcher.sends_at_once:
                heapq.heapreplace(free_at, free_at[0] + self._least(other) / self._fastest)
        return free_at[0] - now

    def _first_free_at(self, worker: Worker, now: float) -> float:
        running = cast(Ticket | None, worker.running)
        return max(worker.started_at + self._least(running) / self._fastest, now) if running else now

    def _refuse(self, job: Ticket, now: float, wait: float) -> None:
        left, least = job.due - now, self._least(job) / self._fastest
        needs = f"it would wait {wait:.3g} s and " if wait else "it would "
        detail = f"{needs}run for {least:.3g} s at the least, and its deadline is in {left:.3g} s"
        assert job.shed is not None
        job.shed(
            Refusal(503, "too_late", detail if left > 0 else "its deadline passed before it could start")
        )
