"""From a request to a job in the test worker's line, however the worker then answers it."""

import asyncio
import math
from functools import partial
from typing import NamedTuple

from starlette.requests import ClientDisconnect, HTTPConnection, Request

from cardlb.concurrency import Concurrency
from cardlb.errors import InputError
from cardlb_loadtest.caches import Caches
from cardlb_loadtest.job_line import JobLine, Timing
from cardlb_loadtest.job_log import JobLog
from cardlb_loadtest.scenario import require_within
from cardlb_loadtest.shared_time import SharedTime

MAX_JOB_S = 3600.0
MAX_BODY_MIB = 16  # for a worker that looks into bodies


class Refused(Exception):
    def __init__(self, status: int, reason: str) -> None:
        self.status, self.text = status, f"{reason}\n"


class Accepted(NamedTuple):
    done: "asyncio.Future[Timing]"
    cold_s: float | None  # None on a worker that keeps nothing warm


class Intake:
    """`when_full` is the status for a job that would have to wait. Without it, the job waits."""

    def __init__(
        self,
        kind: Concurrency,
        burn: bool = False,
        speed: float = 1.0,
        when_full: int | None = None,
        caches: Caches | None = None,
        log: JobLog | None = None,
    ) -> None:
        if not 0 < speed < math.inf:
            raise InputError(f"--speed must be a number above 0, not {speed:g}")
        if when_full is not None:
            require_within("--when-full", when_full, 400, 599)
        self.at_once, self.when_full, self.log = kind.at_once, when_full, log
        self._speed, self._caches = speed, caches
        self._line = SharedTime(kind) if kind.at_once > 1 else JobLine(burn)
        self._open = 0

    async def accept(self, request: Request, most_open: float = math.inf) -> Accepted:
        length_s = self.length_s(request)
        try:
            body = await _read_body(request, keep=self._caches is not None)
            if self.when_full is not None and self._open >= self.at_once:
                raise Refused(self.when_full, f"the worker is full: it runs {self.at_once} at once")
            if self._open >= most_open:
                raise Refused(429, f"the worker has {most_open:,} jobs that have not ended: try again later")
            # Jobs start in the order of `submit`, so this one meets the caches as they will be at its start.
            cold_s = self._caches.start(body) if self._caches else None
        except (InputError, ClientDisconnect) as error:
            raise Refused(400, str(error)) from None
        self._open += 1
        done = self._line.submit(length_s + (cold_s or 0.0))
        done.add_done_callback(partial(self._end, job_number(request)))
        return Accepted(done, cold_s)

    def length_s(self, request: HTTPConnection) -> float:
        name = "X-True-Size" if "x-true-size" in request.headers else "X-Job-Size"
        try:
            length_s = float(request.headers.get(name, "0")) / self._speed
        except ValueError:
            length_s = math.nan
        if not 0 <= length_s <= MAX_JOB_S:
            raise Refused(400, f"{name} must be a number of seconds from 0 to {MAX_JOB_S * self._speed:g}")
        return length_s

    def _end(self, number: str, done: "asyncio.Future[Timing]") -> None:
        self._open -= 1
        if self.log and not done.cancelled():
            self.log.add(number, done.result())


def job_number(request: HTTPConnection) -> str:
    return request.headers.get("x-job-number", "")


async def _read_body(request: Request, keep: bool) -> bytes:
    body = bytearray()
    async for piece in request.stream():
        if keep:
            body += piece
            if len(body) > MAX_BODY_MIB * 2**20:
                raise Refused(413, f"the body is over {MAX_BODY_MIB} MiB: send a shorter one")
    return bytes(body)
