"""One thread that runs several jobs at once, as a `Concurrency` describes. It knows no HTTP."""

import asyncio
import heapq
import itertools
import threading
import time
from collections import deque
from typing import NamedTuple

from cardlb.concurrency import Concurrency, slowed_by
from cardlb_loadtest.job_line import Timing, announce


class Ended(NamedTuple):
    job: int
    started_s: float
    ended_s: float


class Accounts:
    """When each job starts and ends, with time as an argument.

    All running jobs make the same progress, so one sum serves them all. A job that waited starts at the
    instant when another was due to end, however late that is noticed, so delays do not add up.
    """

    def __init__(self, concurrency: Concurrency) -> None:
        self._concurrency = concurrency
        self._progress_s = self._updated_s = 0.0
        self._running: list[tuple[float, int, float]] = []  # a heap of (progress at its end, job, start)
        self._waiting: deque[tuple[int, float]] = deque()  # (job, length)

    @property
    def next_end_s(self) -> float | None:
        if not self._running:
            return None
        return self._updated_s + (self._running[0][0] - self._progress_s) * self._slowed_by()

    def add(self, job: int, length_s: float, now_s: float) -> None:
        """Call `take_ended` first."""
        if len(self._running) >= self._concurrency.at_once:
            self._waiting.append((job, length_s))
            return
        if self._running:
            self._progress_s += (now_s - self._updated_s) / self._slowed_by()
        self._updated_s = now_s
        self._start(job, length_s)

    def take_ended(self, now_s: float) -> list[Ended]:
        ended = []
        while (end_s := self.next_end_s) is not None and end_s <= now_s:
            self._progress_s, job, started_s = heapq.heappop(self._running)
            self._updated_s = end_s
            ended.append(Ended(job, started_s, end_s))
            if self._waiting:
                self._start(*self._waiting.popleft())
        return ended

    def _start(self, job: int, length_s: float) -> None:
        heapq.heappush(self._running, (self._progress_s + length_s, job, self._updated_s))

    def _slowed_by(self) -> float:
        return slowed_by(len(self._running), self._concurrency.cores, self._concurrency.slowdown)


class SharedTime:
    def __init__(self, concurrency: Concurrency) -> None:
        self._accounts, self._numbers = Accounts(concurrency), itertools.count()
        self._open: dict[int, tuple[float, asyncio.Future[Timing]]] = {}
        self._changed = threading.Condition()
        threading.Thread(target=self._serve, name="jobs", daemon=True).start()

    def submit(self, length_s: float) -> "asyncio.Future[Timing]":
        done: asyncio.Future[Timing] = asyncio.get_running_loop().create_future()
        with self._changed:
            now_s, job = self._end_jobs(), next(self._numbers)
            self._open[job] = now_s, done
            self._accounts.add(job, length_s, now_s)
            self._changed.notify()
        return done

    def _serve(self) -> None:
        with self._changed:
            while True:
                self._end_jobs()
                end_s = self._accounts.next_end_s
                self._changed.wait(None if end_s is None else end_s - time.monotonic())

    def _end_jobs(self) -> float:
        """Returns the time."""
        now_s = time.monotonic()
        for job, started_s, _ in self._accounts.take_ended(now_s):
            arrived_s, done = self._open.pop(job)
            announce(done, Timing(started_s - arrived_s, now_s - started_s))
        return now_s
