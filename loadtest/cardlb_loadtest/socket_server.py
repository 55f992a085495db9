"""The test worker as one for which a WebSocket is the job, as for a browser that is driven from afar."""

import asyncio
import contextlib
import shlex
import sys
import time
from importlib.util import find_spec

from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import WebSocketRoute
from starlette.websockets import WebSocket, WebSocketDisconnect

from cardlb.errors import InputError
from cardlb_loadtest.intake import Intake, Refused, job_number
from cardlb_loadtest.job_line import Timing

# One socket's end and the next one's handshake come over two connections, and may be read in either order.
_HANDOVER_S = 0.005


class SocketServer:
    def __init__(self, intake: Intake) -> None:
        if not (find_spec("websockets") or find_spec("wsproto")):
            raise InputError(
                f"--websocket needs a library: run {shlex.quote(sys.executable)} -m pip install wsproto"
            )
        self._intake = intake
        self._open = 0
        self.routes = [WebSocketRoute("/{path:path}", self._serve)]

    async def ask_to_upgrade(self, _: Request) -> Response:
        return PlainTextResponse("a job is a WebSocket here: open one\n", 426, {"Upgrade": "websocket"})

    async def _serve(self, socket: WebSocket) -> None:
        try:
            length_s = self._intake.length_s(socket)
            await self._take_place()
        except Refused as refusal:
            await socket.send_denial_response(PlainTextResponse(refusal.text, refusal.status))
            return
        started_s = time.monotonic()
        try:
            with contextlib.suppress(WebSocketDisconnect):
                await socket.accept()
                await _echo(socket, length_s or None)
        finally:
            self._open -= 1
            if self._intake.log:
                self._intake.log.add(job_number(socket), Timing(0.0, time.monotonic() - started_s))

    async def _take_place(self) -> None:
        at_once = self._intake.at_once
        if self._open >= at_once:
            await asyncio.sleep(_HANDOVER_S)
        if self._open >= at_once:
            raise Refused(self._intake.when_full or 429, f"the worker is full: it runs {at_once} at once")
        self._open += 1


async def _echo(socket: WebSocket, length_s: float | None) -> None:
    """Until the client closes, or for so long."""
    try:
        async with asyncio.timeout(length_s):
            while (message := await socket.receive())["type"] == "websocket.receive":
                await socket.send({**message, "type": "websocket.send"})
    except TimeoutError:
        await socket.close()
