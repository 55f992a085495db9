"""The test worker's HTTP side: every request but the health check is a job."""

import asyncio
import math
import signal
import socket
import sys

import uvicorn
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route, Router
from starlette.types import Receive, Scope, Send

from cardlb.concurrency import Concurrency
from cardlb.errors import InputError
from cardlb_loadtest.caches import Caches
from cardlb_loadtest.job_line import JobLine
from cardlb_loadtest.job_log import JobLog
from cardlb_loadtest.scenario import require_within
from cardlb_loadtest.shared_time import SharedTime
from cardlb_loadtest.worker_kind import from_flags

MAX_JOB_S = 3600.0
MAX_BODY_MIB = 16  # for a worker that looks into bodies
_STOP_GRACE_S = 5
# Longer than proxies keep an idle connection, so the worker never closes one under a request.
_KEEP_ALIVE_S = 3600


def create_app(
    mode: str = "sleep",
    speed: float = 1.0,
    kind: Concurrency | None = None,
    when_full: int | None = None,
    caches: Caches | None = None,
    log: JobLog | None = None,
) -> Router:
    """`when_full` is the status for a job that would have to wait. Without it, the job waits."""
    if not 0 < speed < math.inf:
        raise InputError(f"--speed must be a number above 0, not {speed:g}")
    if when_full is not None:
        require_within("--when-full", when_full, 400, 599)
    kind = kind or from_flags(mode=mode)
    line = SharedTime(kind) if kind.at_once > 1 else JobLine(burn=mode == "burn")
    open_jobs = 0

    async def healthz(_: Request) -> Response:
        return PlainTextResponse("ok\n")

    async def run_job(request: Request) -> Response:
        nonlocal open_jobs
        try:
            length_s = _job_length_s(request, speed)
            body = await _read_body(request, keep=caches is not None)
            if body is None:
                return PlainTextResponse(f"the body is over {MAX_BODY_MIB} MiB: send a shorter one\n", 413)
            if when_full is not None and open_jobs >= kind.at_once:
                return PlainTextResponse(f"the worker is full: it runs {kind.at_once} at once\n", when_full)
            # Jobs start in the order of `submit`, so this one meets the caches as they will be at its start.
            cold_s = caches.start(body) if caches else 0.0
            open_jobs += 1
            try:
                wait_s, service_s = took = await line.submit(length_s + cold_s)
            finally:
                open_jobs -= 1
        except (InputError, ClientDisconnect) as error:
            return PlainTextResponse(f"{error}\n", 400)
        except asyncio.CancelledError:
            return PlainTextResponse("the worker stopped before this job ended\n", 503)
        if log:
            log.add(request.headers.get("x-job-number", ""), took)
        timing = f"wait;dur={wait_s * 1e3:.3f}, service;dur={service_s * 1e3:.3f}"
        if caches:
            timing += f", cold;dur={cold_s * 1e3:.3f}"
        return PlainTextResponse("done\n", headers={"Server-Timing": timing})

    async def any_request(scope: Scope, receive: Receive, send: Send) -> None:
        response = await run_job(Request(scope, receive))
        await response(scope, receive, send)

    # A route would need a list of methods; the router's fallback takes them all.
    return Router([Route("/healthz", healthz)], redirect_slashes=False, default=any_request)


async def _read_body(request: Request, keep: bool) -> bytes | None:
    """None if it is too long to keep."""
    body = bytearray()
    async for piece in request.stream():
        if keep:
            body += piece
            if len(body) > MAX_BODY_MIB * 2**20:
                return None
    return bytes(body)


def _job_length_s(request: Request, speed: float) -> float:
    name = "X-True-Size" if "x-true-size" in request.headers else "X-Job-Size"
    try:
        length_s = float(request.headers.get(name, "0")) / speed
    except ValueError:
        length_s = math.nan
    if not 0 <= length_s <= MAX_JOB_S:
        raise InputError(f"{name} must be a number of seconds from 0 to {MAX_JOB_S * speed:g}")
    return length_s


def run_worker(
    host: str,
    port: int,
    mode: str,
    speed: float,
    kind: Concurrency | None = None,
    when_full: int | None = None,
    caches: Caches | None = None,
    log: JobLog | None = None,
) -> None:
    """Serve until SIGTERM or Ctrl-C, then give accepted jobs a few seconds to end."""
    config = uvicorn.Config(
        create_app(mode, speed, kind, when_full, caches, log),
        http="httptools",
        ws="none",
        lifespan="off",
        workers=1,
        access_log=False,
        log_level="warning",
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_KEEP_ALIVE_S,
        timeout_graceful_shutdown=_STOP_GRACE_S,
    )
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port} ({error.strerror}): choose another --host or --port"
        ) from None
    server = uvicorn.Server(config)
    # uvicorn raises the signal again after it has stopped; a handler makes that a clean exit.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, server.handle_exit)
    print(f"cardlb worker: listening on {host}:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
    server.run([listener])
