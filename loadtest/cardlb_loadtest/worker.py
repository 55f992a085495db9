"""The test worker's HTTP side: every request but the health check is a job."""

import asyncio
import signal
import socket
import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Literal

import uvicorn
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import BaseRoute, Route, Router
from starlette.types import Receive, Scope, Send

from cardlb.errors import InputError
from cardlb_loadtest.intake import Intake, Refused
from cardlb_loadtest.socket_server import SocketServer
from cardlb_loadtest.task_server import TaskServer

_STOP_GRACE_S = 5
# Longer than proxies keep an idle connection, so the worker never closes one under a request.
_KEEP_ALIVE_S = 3600

JobKind = Literal["request", "task", "websocket"]


def create_app(intake: Intake, job: JobKind = "request") -> Router:
    if job == "task":
        tasks = TaskServer(intake)
        return _router(tasks.routes, tasks.submit)
    if job == "websocket":
        sockets = SocketServer(intake)
        return _router(sockets.routes, sockets.ask_to_upgrade)
    return _router([], partial(_run_job, intake))


def _router(routes: Sequence[BaseRoute], answer_others: Callable[[Request], Awaitable[Response]]) -> Router:
    async def any_request(scope: Scope, receive: Receive, send: Send) -> None:
        try:
            response = await answer_others(Request(scope, receive))
        except Refused as refusal:
            response = PlainTextResponse(refusal.text, refusal.status)
        except asyncio.CancelledError:
            response = PlainTextResponse("the worker stopped before this job ended\n", 503)
        await response(scope, receive, send)

    # A route would need a list of methods; the router's fallback takes them all.
    return Router([Route("/healthz", _healthz), *routes], redirect_slashes=False, default=any_request)


async def _healthz(_: Request) -> Response:
    return PlainTextResponse("ok\n")


async def _run_job(intake: Intake, request: Request) -> Response:
    done, cold_s = await intake.accept(request)
    wait_s, service_s = await done
    timing = f"wait;dur={wait_s * 1e3:.3f}, service;dur={service_s * 1e3:.3f}"
    if cold_s is not None:
        timing += f", cold;dur={cold_s * 1e3:.3f}"
    return PlainTextResponse("done\n", headers={"Server-Timing": timing})


def run_worker(host: str, port: int, intake: Intake, job: JobKind = "request") -> None:
    """Serve until SIGTERM or Ctrl-C, then give accepted jobs a few seconds to end."""
    config = uvicorn.Config(
        create_app(intake, job),
        http="httptools",
        ws="auto" if job == "websocket" else "none",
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
