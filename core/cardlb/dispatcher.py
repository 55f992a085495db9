"""The one owner of the ledger and the queues. It has no I/O and no clock: time is an argument."""

import heapq
import math
import random
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Generic, TypeVar, cast

from cardlb.held_queue import HeldQueue
from cardlb.ledger import Job, Worker, is_rough
from cardlb.policies import Holding, Policy, check_queue, get_policy
from cardlb.roster import Roster
from cardlb.rules import Arrival, LastWorker, Limits, always
from cardlb.slots import backend_of, within_limits
from cardlb.stranded import Lines, by_urgency
from cardlb.thresholds import Thresholds

J = TypeVar("J", bound=Job)
W = TypeVar("W", bound=Worker)

_SEARCH_PAUSE_SECONDS = 0.001  # after a vain search for misplaced jobs, which would else follow every event


class Dispatcher(Generic[J]):
    """Chooses a worker for each job and charges it in one step.

    Every method that changes something returns the jobs that the caller must now send, each to its
    `job.worker`. A policy that needs thresholds acts as its fallback until it has them.
    With `send_at_once` the workers queue for themselves, and the lines here only mirror theirs.
    Otherwise a job may leave its line for a free worker: see `cardlb.stranded`.

    Workers with one owner are the slots of one backend: see `cardlb.slots`.

    A job with a `pin` waits only for the workers of that owner, and never keeps another job from the others.
    If none of them may take jobs, `repin` is asked for its new pin.
    """

    def __init__(
        self,
        workers: Sequence[Worker],
        policy: str = "card",
        thresholds: Thresholds | None = None,
        *,
        send_at_once: bool = False,
        draw: Callable[[], float] | None = None,
    ) -> None:
        self.overrun = 0.0  # see ledger.work_left
        self.max_wait = math.inf  # a held job that has waited this long goes next
        self.repin: Callable[[J], Any] = lambda job: None
        self._send_at_once = send_at_once
        self._draw = draw or random.Random().random
        self._workers = list(workers)
        self._roster = Roster(workers)  # those of them that their backends' limits leave in use
        self._crowded: set[Hashable] = set()  # backends with jobs on slots that they no longer have
        self._jobs: dict[J, None] = {}  # waiting and running, oldest first
        self._held: HeldQueue[J] = HeldQueue()  # by a held policy, or while there is no worker at all
        self._pinned: dict[Any, HeldQueue[J]] = {}  # likewise, by their pin; none is empty
        self._lines = Lines()
        self._waiting_size = 0.0
        self._running = 0
        self._placed = 0
        self._search_at = -math.inf
        self._blind = self._suspended = False
        self._ordered_by: tuple[Holding | None, Limits] | None = None
        check_queue(get_policy(policy), send_at_once)
        self._use(get_policy(policy), thresholds)

    def __contains__(self, job: J) -> bool:
        return job in self._jobs

    @property
    def workers(self) -> Sequence[Worker]:
        return self._workers

    @property
    def usable_workers(self) -> Sequence[Worker]:
        """Those that their backends' limits leave in use."""
        return self._roster.workers

    @property
    def policy(self) -> Policy:
        return self._policy

    @property
    def acting(self) -> Policy:
        """The policy itself, or what stands in for it while it has no thresholds."""
        return self._acting

    @property
    def thresholds(self) -> Thresholds | None:
        """The thresholds in force, stretched to the present number of workers."""
        return self._fitted

    @property
    def outstanding(self) -> int:
        return len(self._jobs)

    @property
    def held(self) -> Iterable[J]:
        """The jobs that wait in the central queue, oldest first."""
        return heapq.merge(self._held, *self._pinned.values(), key=lambda job: job.arrived_at)

    def held_for(self, owner: Any) -> Iterable[J]:
        """Those of them that are pinned to it."""
        return self._pinned.get(owner, ())

    def count_held_for(self, owner: Any) -> int:
        return len(self._pinned.get(owner, ()))

    def held_below(self, priority: int) -> J | None:
        """The job to shed for one of this class: the newest of the lowest class, if that is lower."""
        lasts = [queue.last() for queue in (self._held, *self._pinned.values()) if queue]
        job = min(lasts, key=lambda job: (job.priority_class, -job.arrived_at), default=None)
        return job if job is not None and job.priority_class < priority else None

    @property
    def idle(self) -> int:
        return len(self._roster.idle)

    @property
    def waiting(self) -> int:
        return len(self._jobs) - self._running

    @property
    def waiting_size(self) -> float:
        return max(self._waiting_size, 0.0)

    def submit(self, job: J, now: float) -> Sequence[J]:
        self._enter(job, now)
        return self._place(job, now) or self.advance(now)

    def choose_among(self, workers: Sequence[W], size: float, number: int, now: float) -> W:
        """The policy's choice for job `number` in a ledger that is kept elsewhere, of as many workers."""
        roster = Roster(workers, workers[number % len(workers) :])  # idle workers take turns
        arrival = Arrival(size, self._draw(), number)
        return cast(W, roster.choose(self._acting, arrival, self._limits, now, self.overrun))

    def charge(self, job: J, worker: Worker, now: float) -> Sequence[J]:
        """Submit a job whose worker has been chosen already."""
        self._enter(job, now)
        started = self._assign(job, worker, now)
        if worker in self._roster or self._send_at_once:
            return started
        return (*started, *self._apply_limits(now))

    def pin(self, job: J, owner: Any, now: float) -> Sequence[J]:
        """Pin a job that is waiting. If it is in the line of one of that owner's workers, it stays there."""
        if job not in self._jobs or job.worker is not None:
            job.pin = owner
            return ()
        self._withdraw(job)
        job.pin = owner
        return self._place(job, now) or self.advance(now)

    def release(self, job: J, now: float) -> Sequence[J]:
        """Take a job off the ledger, whether it ran or still waits. A second call does nothing."""
        if job not in self._jobs:
            return ()
        del self._jobs[job]
        worker = job.worker
        if worker is None or worker.running is not job:
            self._withdraw(job)
            self._stop_waiting(job)
            return self.advance(now)
        self._running -= 1
        worker.running = None
        self._roster.touch(worker)
        if self._crowded and backend_of(worker) in self._crowded:
            return self._apply_limits(now, [cast(J, each) for each in worker.line])
        if not worker.line:
            self._roster.mark_idle(worker)
            return self.advance(now)
        successor = cast(J, next(iter(worker.line)))
        if stranded := self._lines.most_urgent([worker], now):
            successor = cast(J, by_urgency([successor, stranded[0]], now)[0])
        self._withdraw(successor)
        self._start(successor, worker, now)
        return () if self._send_at_once else (successor, *self.advance(now))

    def heir(self, now: float) -> J | None:
        """The held job that would start on whichever worker came free next, if there is surely one."""
        holding, held = self._acting.holding, self._held
        if holding is None or not held or self._pinned or self._roster.idle or self._crowded:
            return None
        if (oldest := next(iter(held))).arrived_at + self.max_wait <= now:
            return oldest
        job = held.first()  # it blocks most if no other worker is free before it ends
        return job if holding.may_start(LastWorker(job.size, job.size, len(held)), self._limits) else None

    def hand_over(self, job: J, heir: J, now: float) -> None:
        """Release a running job, and submit one that has been started in its place already."""
        assert job.worker is not None and job.worker.running is job
        del self._jobs[job]
        self._running -= 1
        self._enter(heir, now)
        self._start(heir, job.worker, now)

    def set_workers(self, workers: Sequence[Worker], now: float) -> Sequence[J]:
        """Name the workers that may take jobs; call it too after changing a speed.

        Jobs that wait for any other worker are dispatched again. A running job stays charged where it is,
        and counts against its backend's limit.
        """
        self._workers = list(workers)
        return self._apply_limits(now)

    def set_policy(
        self, policy: str, thresholds: Thresholds | None, now: float, *, blind: bool = False
    ) -> Sequence[J]:
        """`blind` says that sizes are little more than guesses.

        A policy that has no thresholds then holds jobs in one FCFS queue, if it may. That is what `lwl`
        would do if it knew the true sizes.
        """
        before, chosen = self._acting.holding, get_policy(policy)
        check_queue(chosen, self._send_at_once)
        self._blind = blind and not self._send_at_once
        self._use(chosen, thresholds)
        if self._acting.holding == before:
            return self.advance(now)
        return self._place_again([job for job in self._jobs if job.started_at is None], now)

    def suspend(self, suspended: bool, now: float) -> Sequence[J]:
        """While another dispatcher decides, jobs are only held here. `release` and `charge` start one."""
        self._suspended = suspended
        return self._place_again([job for job in self._jobs if job.started_at is None], now)

    def resize_held(self, size_of: Callable[[J], float]) -> None:
        """Estimate the held jobs afresh, so that they compare fairly with those yet to come."""
        for queue in (self._held, *self._pinned.values()):
            for job in queue:
                before, job.size = job.size, size_of(job)
                self._waiting_size += job.size - before
            queue.reorder(self._key)

    def advance(self, now: float) -> Sequence[J]:
        """Start the waiting jobs that may start. Time alone can free one, so call this at intervals too."""
        holding, idle = self._acting.holding, self._roster.idle
        if not idle or len(self._jobs) == self._running or self._suspended:
            return ()
        if holding is None:
            return self._fill_idle(now)
        started = []
        while idle:
            held, worker = self._next_with_pins(now) if self._pinned else (self._held, idle[0])
            if not held:
                break
            job = next(iter(held))
            if job.arrived_at + self.max_wait > now:
                job = held.first()
                if len(idle) == 1 < len(self._roster.workers) and holding.may_start is not always:
                    next_free = self._roster.next_free(now, self.overrun)
                    last = LastWorker(job.size / worker.speed, next_free, len(held))
                    # A worker is not kept free while a lower class waits behind this job.
                    if (
                        not holding.may_start(last, self._limits)
                        and held.last().priority_class == job.priority_class
                    ):
                        break
            self._withdraw(job)
            idle.remove(worker)
            self._start(job, worker, now)
            started.append(job)
        return started

    def _apply_limits(self, now: float, displaced: Sequence[J] = ()) -> Sequence[J]:
        """Make the roster anew, and place again the waiting jobs that it leaves with no worker."""
        running = (job.worker for job in self._jobs if job.worker and job.worker.running is job)
        workers, self._crowded = within_limits(self._workers, () if self._send_at_once else running)
        before, self._roster = self._roster, Roster(workers, self._roster.idle)
        self._use(self._policy, self._given)
        if any(worker not in before for worker in workers):
            self._lines.pool_grew()
        if self._acting.holding or self._suspended:
            gone = [queue for pin, queue in self._pinned.items() if not self._roster.owned_by(pin)]
            homeless = [job for queue in gone for job in queue]
        else:
            homeless = list(self.held)
        if not self._send_at_once:
            homeless += [cast(J, job) for w in before.workers if w not in self._roster for job in w.line]
        return self._place_again(list(dict.fromkeys([*homeless, *displaced])), now)

    def _fill_idle(self, now: float) -> Sequence[J]:
        started: list[J] = []
        while self._roster.idle and (
            move := self._lines.most_urgent(self._roster.idle, now) or self._misplaced(now)
        ):
            job, worker = cast(J, move[0]), move[1]
            self._withdraw(job)
            started += self._assign(job, worker, now)
        return started

    def _misplaced(self, now: float) -> tuple[Job, Worker] | None:
        """With rough estimates or slots to spare: a line's first job, if it would now get an idle worker."""
        spare = self._roster.has_slots_to_spare and self._acting.follows_load
        if not (spare or (self._acting.ranked and is_rough(self.overrun))) or now < self._search_at:
            return None
        jobs = self._lines.leaders(now)
        shown = (job.placed_as for job in jobs)
        choices = self._roster.idle_choices(self._acting.rule, shown, self._limits, now, self.overrun)
        for job, choice in zip(jobs, choices, strict=True):
            worker = choice if job.pin is None else self._choose(job, now)
            if worker and worker.running is None:
                return job, worker
        if self._roster.is_large:
            self._search_at = now + _SEARCH_PAUSE_SECONDS
        return None

    def _next_with_pins(self, now: float) -> tuple[HeldQueue[J], Worker]:
        """The queue to start a job from, and where. Only for the last idle worker do two queues compete."""
        idle = self._roster.idle
        worker = next((worker for worker in idle if worker.owner in self._pinned), None)
        if worker is None:
            return self._held, idle[0]
        if len(idle) > 1 or not self._held:
            return self._pinned[worker.owner], worker

        def urgency(queue: HeldQueue[J]) -> tuple[float, tuple[int, float], float]:
            overdue_since = min(next(iter(queue)).arrived_at + self.max_wait, math.nextafter(now, math.inf))
            return overdue_since, queue.lowest(), queue.first().arrived_at

        return min(self._pinned[worker.owner], self._held, key=urgency), worker

    def _use(self, policy: Policy, thresholds: Thresholds | None) -> None:
        self._policy, self._given = policy, thresholds
        workers = len(self._roster.workers)
        self._fitted = policy.fit(thresholds, workers) if thresholds and workers else None
        self._acting = policy if self._fitted else policy.fallback
        if self._blind and thresholds is None and policy.has_thresholds and not policy.holding:
            self._acting = get_policy("fcfs")
        fitted = self._fitted or Thresholds()
        self._limits = Limits(fitted.size_cuts, fitted.work_limits)
        self._lines.reconsider(heeds_lateness=self._acting.ranked)
        if self._ordered_by != (self._acting.holding, self._limits):
            self._ordered_by = self._acting.holding, self._limits
            for queue in (self._held, *self._pinned.values()):
                queue.reorder(self._key)

    def _key(self, job: J) -> float:
        holding = self._acting.holding
        return holding.key(job.size, job.arrived_at, self._limits) if holding else 0.0

    def _enter(self, job: J, now: float) -> None:
        if job in self._jobs:
            raise ValueError("the job is already in the ledger")
        job.arrived_at, job.started_at, job.worker = now, None, None
        self._jobs[job] = None
        self._waiting_size += job.size

    def _place(self, job: J, now: float) -> Sequence[J]:
        roster, policy = self._roster, self._acting
        must_wait = not roster.workers
        if job.pin is not None and roster.workers and not roster.owned_by(job.pin):
            if job.pin not in self._crowded:
                job.pin = self.repin(job)
            must_wait = job.pin in self._crowded and not roster.owned_by(job.pin)
        if policy.holding or must_wait or self._suspended:
            held = self._held if job.pin is None else self._pinned.setdefault(job.pin, HeldQueue())
            held.add(job, self._key(job))
            return ()
        job.placed_as, job.pool_epoch = Arrival(job.size, self._draw(), self._placed), self._lines.epoch
        self._placed += job.pin is None
        return self._assign(job, self._choose(job, now), now)

    def _choose(self, job: Job, now: float) -> Worker:
        roster = self._roster
        if job.pin is not None:
            return min(roster.owned_by(job.pin), key=lambda worker: worker.work(now, self.overrun))
        return roster.choose(self._acting, job.placed_as, self._limits, now, self.overrun)

    def _assign(self, job: J, worker: Worker, now: float) -> Sequence[J]:
        if worker.running is None:
            self._roster.mark_busy(worker)
            self._start(job, worker, now)
            return (job,)
        worker.enqueue(job)
        self._roster.touch(worker)
        if self._send_at_once:
            return (job,)
        self._lines.watch(worker)
        return ()

    def _place_again(self, jobs: list[J], now: float) -> Sequence[J]:
        for job in jobs:
            self._withdraw(job)
        jobs.sort(key=lambda job: job.arrived_at)
        return [*(started for job in jobs for started in self._place(job, now)), *self.advance(now)]

    def _withdraw(self, job: J) -> None:
        if job.worker is not None:
            self._roster.touch(job.worker)
            job.worker.dequeue(job)
        elif job.pin is None:
            self._held.remove(job)
        else:
            self._pinned[job.pin].remove(job)
            if not self._pinned[job.pin]:
                del self._pinned[job.pin]

    def _start(self, job: J, worker: Worker, now: float) -> None:
        worker.start(job, now)
        self._roster.touch(worker)
        if worker.line and not self._send_at_once:
            self._lines.watch(worker)
        self._running += 1
        self._stop_waiting(job)

    def _stop_waiting(self, job: J) -> None:
        self._waiting_size = self._waiting_size - job.size if len(self._jobs) > self._running else 0.0
