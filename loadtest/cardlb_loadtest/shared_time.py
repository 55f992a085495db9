"""One thread that runs all its jobs at once, each at an equal share of its speed. It knows no HTTP."""

import asyncio
import heapq
import itertools
import threading
import time

from cardlb_loadtest.job_line import Timing, announce


class EvenShares:
    """The accounts, with time as an argument. Every open job makes the same progress, so one sum serves."""

    def __init__(self) -> None:
        self._progress_s = self._updated_s = 0.0
        self._jobs: list[tuple[float, int]] = []  # a heap of the progress at which each ends

    @property
    def next_end_s(self) -> float | None:
        if not self._jobs:
            return None
        return self._updated_s + (self._jobs[0][0] - self._progress_s) * len(self._jobs)

    def add(self, job: int, length_s: float, now_s: float) -> None:
        """Call `take_ended` first."""
        if self._jobs:
            self._progress_s += (now_s - self._updated_s) / len(self._jobs)
        self._updated_s = now_s
        heapq.heappush(self._jobs, (self._progress_s + length_s, job))

    def take_ended(self, now_s: float) -> list[int]:
        ended = []
        while (end_s := self.next_end_s) is not None and end_s <= now_s:
            self._updated_s, (self._progress_s, job) = end_s, heapq.heappop(self._jobs)
            ended.append(job)
        return ended


class SharedTime:
    def __init__(self) -> None:
        self._shares, self._numbers = EvenShares(), itertools.count()
        self._open: dict[int, tuple[float, asyncio.Future[Timing]]] = {}
        self._changed = threading.Condition()
        threading.Thread(target=self._serve, name="jobs", daemon=True).start()

    def submit(self, length_s: float) -> "asyncio.Future[Timing]":
        done: asyncio.Future[Timing] = asyncio.get_running_loop().create_future()
        with self._changed:
            now_s, job = self._end_jobs(), next(self._numbers)
            self._open[job] = now_s, done
            self._shares.add(job, length_s, now_s)
            self._changed.notify()
        return done

    def _serve(self) -> None:
        with self._changed:
            while True:
                now_s, end_s = self._end_jobs(), self._shares.next_end_s
                self._changed.wait(None if end_s is None else end_s - now_s)

    def _end_jobs(self) -> float:
        """Returns the time."""
        now_s = time.monotonic()
        for job in self._shares.take_ended(now_s):
            started_s, done = self._open.pop(job)
            announce(done, Timing(0.0, now_s - started_s))
        return now_s
