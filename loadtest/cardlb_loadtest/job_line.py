"""One thread that runs jobs strictly in order of arrival, and times them. It knows no HTTP."""

import asyncio
import contextlib
import hashlib
import queue
import threading
import time
from typing import NamedTuple

# hashlib releases the interpreter lock on a block this large, so health checks answer during a burn.
_BURN_BLOCK = bytes(16_384)


class Timing(NamedTuple):
    wait_s: float
    service_s: float


class _Job(NamedTuple):
    length_s: float
    arrived_s: float
    done: "asyncio.Future[Timing]"


class JobLine:
    """A thread sleeps to within tens of microseconds, where an event loop rounds up to a millisecond."""

    def __init__(self, burn: bool) -> None:
        self._burn = burn
        self._jobs: queue.SimpleQueue[_Job] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="jobs", daemon=True).start()

    def submit(self, length_s: float) -> "asyncio.Future[Timing]":
        done: asyncio.Future[Timing] = asyncio.get_running_loop().create_future()
        self._jobs.put(_Job(length_s, time.monotonic(), done))
        return done

    def _serve(self) -> None:
        free_s = 0.0
        while True:
            job = self._jobs.get()
            started_s = max(job.arrived_s, free_s)
            if self._burn:
                _burn_cpu(job.length_s)
                free_s = time.monotonic()
            else:
                # The next job starts at this deadline, so late wake-ups do not add up along the line.
                free_s = started_s + job.length_s
                if (left_s := free_s - time.monotonic()) > 0:
                    time.sleep(left_s)
            announce(job.done, Timing(started_s - job.arrived_s, time.monotonic() - started_s))


def announce(done: "asyncio.Future[Timing]", timing: Timing) -> None:
    """From any thread."""
    with contextlib.suppress(RuntimeError):  # The loop closed while the job ran.
        done.get_loop().call_soon_threadsafe(_finish, done, timing)


def _burn_cpu(length_s: float) -> None:
    until_s = time.thread_time() + length_s
    while time.thread_time() < until_s:
        hashlib.sha256(_BURN_BLOCK)


def _finish(done: "asyncio.Future[Timing]", timing: Timing) -> None:
    if not done.cancelled():
        done.set_result(timing)
