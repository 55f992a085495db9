"""Backends that run several jobs at once, in plain Python and simulated time, behind the real dispatcher."""

import heapq
import itertools
import math

import numpy as np

from cardlb import Dispatcher, Job, Worker
from cardlb.capacity.overlaps import Spares
from cardlb.concurrency import slowed_by
from cardlb.ledger import late_at


class Backend:
    """It keeps the seconds that each job still needs, in the order in which they came."""

    def __init__(self, concurrency, speed=1.0):
        self.concurrency, self.speed = concurrency, speed
        self._left, self._now = {}, 0.0

    def add(self, job, seconds, now):
        self._run_until(now)
        self._left[job] = seconds

    def next_end(self):
        running, slowness = self._running()
        return self._now + slowness * max(min(map(self._left.get, running), default=math.inf), 0)

    def finish(self):
        """The job that ends at `next_end`."""
        self._run_until(self.next_end())
        job = min(self._running()[0], key=self._left.get)
        del self._left[job]
        return job

    def _running(self):
        at_once, cores, slowdown = self.concurrency
        running = list(itertools.islice(self._left, at_once))
        return running, slowed_by(len(running), cores, slowdown)

    def _run_until(self, now):
        running, slowness = self._running()
        for job in running:
            self._left[job] -= (now - self._now) / slowness
        self._now = now


def dispatcher_for(members, policy, thresholds, **options):
    """Its workers' owners are the members' places."""
    most_slots = max(member.allowance.slots for member in members)
    slots = [
        Worker(owner, member.speed)
        for slot in range(most_slots)
        for owner, member in enumerate(members)
        if slot < member.allowance.slots
    ]
    spares = {
        owner: Spares.of(its, [Worker(owner, speed) for _ in its.spare_slots])
        for owner, (_, its, speed, _) in enumerate(members)
        if its.most > its.slots
    }
    dispatcher = Dispatcher([], policy, thresholds, **options)
    dispatcher.set_workers(slots, 0.0, _spares=spares)
    return dispatcher


def serve(dispatcher, backends, gaps, sizes, estimates, hop=0.0):
    """The backend and the response time of each job. The hop is within the sizes, and half of it each way."""
    events, serials, numbers = [], itertools.count(), {}
    owners, responses = [None] * len(gaps), [None] * len(gaps)

    def at(time, action, job):
        heapq.heappush(events, (time, next(serials), action, job))

    def arrive(job, now):
        at(now + dispatcher.max_wait, look_if_waiting, job)
        return dispatcher.submit(job, now)

    def land(job, now):
        owners[numbers[job]] = job.worker.owner
        backend = backends[job.worker.owner]
        backend.add(job, max(sizes[numbers[job]] / backend.speed - hop, 0), now)
        return ()

    def reply(job, now):
        responses[numbers[job]] = now - job.arrived_at
        return dispatcher.release(job, now)

    # The proxy looks at intervals. Here it looks at just the moments at which time alone frees a job.
    def look_if_waiting(job, now):
        return dispatcher.advance(now) if job.started_at is None and dispatcher.idle else ()

    def look_if_blocking(job, now):
        blocks = job in dispatcher and job.worker.running is job and job.worker.line
        return dispatcher.advance(now) if blocks else ()

    for number, time in enumerate(np.cumsum(gaps).tolist()):
        numbers[job := Job(estimates[number])] = number
        at(time, arrive, job)
    while None in responses[-1:] or dispatcher.outstanding:
        backend = min(backends, key=Backend.next_end)
        if not events or backend.next_end() <= events[0][0]:
            at(backend.next_end() + hop / 2, reply, backend.finish())
            continue
        now, _, action, job = heapq.heappop(events)
        for sent in action(job, now):
            at(now + hop / 2, land, sent)
            at(late_at(now, sent.size / sent.worker.speed), look_if_blocking, sent)
    return owners, responses
