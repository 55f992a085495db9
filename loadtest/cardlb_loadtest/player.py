"""Plays a schedule open-loop: one greenlet a request, started at its instant. Only locust imports this."""

import contextlib
import math
import resource
import time
from collections.abc import Callable
from typing import NamedTuple

import gevent
from gevent.pool import Group
from locust.event import EventHook

from cardlb_loadtest.client import Client
from cardlb_loadtest.habits import Habits
from cardlb_loadtest.polling import PollFailed, follow_task
from cardlb_loadtest.samples import REFUSALS, Run, Samples
from cardlb_loadtest.schedule import Schedule, tenant_key

# Targets that got each job at the same instant would always compete for the CPU, and the last would lose.
_STAGGER_S = 0.0373
_LATE_POLL_GAP_S = 0.002  # All at once, they would need a connection each.


class _Target(NamedTuple):
    client: Client
    habits: Habits
    samples: Samples


class _ClientLeft(TimeoutError):
    pass


class Player:
    def __init__(
        self, run: Run, request_event: EventHook, on_ended: Callable[[int], None] = lambda job: None
    ) -> None:
        self.run = run
        self.ended = 0
        self._request_event = request_event
        self._on_ended = on_ended
        self._greenlets = Group()
        self._habits = run.habits or [Habits()] * len(run.urls)
        run.samples = [Samples(len(run.schedule), own.patience_s is not None) for own in self._habits]

    def play(self, start_s: float | None = None) -> None:
        """The schedule counts from `start_s` on the monotonic clock, or from now."""
        _allow_many_connections()
        clients = [Client(url, self.run.method) for url in self.run.urls]
        start_s = time.monotonic() if start_s is None else start_s
        try:
            for place, parts in enumerate(zip(clients, self._habits, self.run.samples, strict=True)):
                self._greenlets.spawn(self._pace, _Target(*parts), start_s + place * _STAGGER_S)
            self._greenlets.join(raise_error=True)
        finally:
            self._greenlets.kill()
            for client in clients:
                client.close()

    def _pace(self, target: _Target, start_s: float) -> None:
        for job, arrival_s in enumerate(self.run.schedule.arrivals_s):
            due_s = start_s + float(arrival_s)
            while (early_s := due_s - time.monotonic()) > 0:
                gevent.sleep(early_s)
            self._greenlets.spawn(self._send, target, job, due_s)
            gevent.sleep(0)

    def _send(self, target: _Target, job: int, due_s: float) -> None:
        client, habits, samples = target
        headers = _headers(self.run.schedule, job, habits)
        recorded = self.run.schedule.requests[job] if self.run.schedule.requests else None
        giving_up = _ClientLeft("the client left") if habits.patience_s else TimeoutError("timed out")
        sent_s = time.monotonic()
        samples.lag_s[job] = sent_s - due_s
        try:
            with gevent.Timeout(habits.patience_s or self.run.timeout_s, giving_up):
                reply = client.send(headers, recorded)
                ended_s = time.monotonic()
                if habits.poll_s and reply.status // 100 == 2:
                    first_s = (
                        _until_late_poll_s(self.run.schedule, job) if habits.polls_late else habits.poll_s
                    )
                    ended_s += follow_task(
                        client, reply, _key(self.run.schedule, job), first_s, habits.poll_s
                    )
            # Timers run late, and what a proxy answers at the announced deadline would race with this one.
            if habits.patience_s and ended_s - sent_s > habits.patience_s:
                raise giving_up
            status, samples.cold_s[job] = reply.status, reply.cold_s
            failure = None if status // 100 == 2 else f"HTTP {status}"
        except OSError as error:
            status, failure, ended_s = 0, error.strerror or str(error), time.monotonic()
            samples.left[job] = isinstance(error, _ClientLeft)
        except PollFailed as error:
            status, failure, ended_s = error.status, str(error), time.monotonic()
        response_s = ended_s - due_s
        if status:
            samples.status[job], samples.response_s[job] = status, response_s
        if failure and not (samples.impatient and (samples.left[job] or status in REFUSALS)):
            samples.failures[failure] += 1
        self.ended += 1
        self._on_ended(job)
        self._request_event.fire(  # type: ignore[no-untyped-call]
            request_type=recorded.method.decode() if recorded else self.run.method,
            name="job",
            response_time=response_s * 1e3,
            response_length=0,
            exception=failure,
        )


def _headers(schedule: Schedule, job: int, habits: Habits) -> str:
    headers = f"X-True-Size: {schedule.sizes_s[job]:.9g}\r\nX-Job-Number: {job}\r\n"
    if not math.isnan(tag := schedule.tags[job]):
        headers += f"X-Job-Size: {tag:.9g}\r\n"
    if habits.announce:
        headers += f"X-Job-Timeout: {habits.patience_s:.9g}\r\n"
    return headers + _key(schedule, job)


def _key(schedule: Schedule, job: int) -> str:
    tenants = schedule.tenants
    return f"{tenants.header}: {tenant_key(tenants.owners[job])}\r\n" if tenants else ""


def _until_late_poll_s(schedule: Schedule, job: int) -> float:
    return schedule.span_s - float(schedule.arrivals_s[job]) + job * _LATE_POLL_GAP_S


def _allow_many_connections() -> None:
    """Each waiting request holds a socket. If the limit cannot rise, requests past it count as lost."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
