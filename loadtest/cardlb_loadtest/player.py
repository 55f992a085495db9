"""Plays a schedule open-loop: one greenlet a request, started at its instant. Only locust imports this."""

import contextlib
import math
import resource
import time
from collections.abc import Callable

import gevent
from gevent.pool import Group
from locust.event import EventHook

from cardlb_loadtest.client import Client
from cardlb_loadtest.samples import Run, Samples

# Targets that got each job at the same instant would always compete for the CPU, and the last would lose.
_STAGGER_S = 0.0373


class Player:
    def __init__(
        self, run: Run, request_event: EventHook, on_ended: Callable[[int], None] = lambda job: None
    ) -> None:
        self.run = run
        self.ended = 0
        self._request_event = request_event
        self._on_ended = on_ended
        self._greenlets = Group()
        run.samples = [Samples(len(run.schedule)) for _ in run.urls]

    def play(self, start_s: float | None = None) -> None:
        """The schedule counts from `start_s` on the monotonic clock, or from now."""
        _allow_many_connections()
        clients = [Client(url, self.run.method) for url in self.run.urls]
        start_s = time.monotonic() if start_s is None else start_s
        try:
            for place, (client, samples) in enumerate(zip(clients, self.run.samples, strict=True)):
                self._greenlets.spawn(self._pace, client, samples, start_s + place * _STAGGER_S)
            self._greenlets.join(raise_error=True)
        finally:
            self._greenlets.kill()
            for client in clients:
                client.close()

    def _pace(self, client: Client, samples: Samples, start_s: float) -> None:
        for job, arrival_s in enumerate(self.run.schedule.arrivals_s):
            due_s = start_s + float(arrival_s)
            while (early_s := due_s - time.monotonic()) > 0:
                gevent.sleep(early_s)
            self._greenlets.spawn(self._send, client, samples, job, due_s)
            gevent.sleep(0)

    def _send(self, client: Client, samples: Samples, job: int, due_s: float) -> None:
        headers = f"X-True-Size: {self.run.schedule.sizes_s[job]:.9g}\r\n"
        if not math.isnan(tag := self.run.schedule.tags[job]):
            headers += f"X-Job-Size: {tag:.9g}\r\n"
        recorded = self.run.schedule.requests[job] if self.run.schedule.requests else None
        samples.lag_s[job] = time.monotonic() - due_s
        try:
            with gevent.Timeout(self.run.timeout_s, TimeoutError("timed out")):
                reply = client.send(headers, recorded)
            status, samples.cold_s[job] = reply.status, reply.cold_s
            failure = None if status // 100 == 2 else f"HTTP {status}"
        except OSError as error:
            status, failure = 0, error.strerror or str(error)
        response_s = time.monotonic() - due_s
        if status:
            samples.status[job], samples.response_s[job] = status, response_s
        if failure:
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


def _allow_many_connections() -> None:
    """Each waiting request holds a socket. If the limit cannot rise, requests past it count as lost."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
