"""The test worker as a task server: it answers a job at once with an id, and is then polled for it."""

import asyncio
from collections import OrderedDict
from functools import partial
from itertools import islice
from uuid import uuid4

from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route

from cardlb_loadtest.intake import Intake
from cardlb_loadtest.job_line import Timing

MAX_OPEN, MAX_DONE = 10_000, 100_000


class Tasks:
    """The state of each task, in bounded memory. It knows no HTTP."""

    def __init__(self, at_once: int, most_done: int = MAX_DONE) -> None:
        self._at_once, self._most_done = at_once, most_done
        self._open: OrderedDict[str, None] = OrderedDict()
        self._done: OrderedDict[str, Timing] = OrderedDict()

    @property
    def open(self) -> int:
        return len(self._open)

    def add(self) -> str:
        task = uuid4().hex
        self._open[task] = None
        return task

    def end(self, task: str, timing: Timing) -> None:
        del self._open[task]
        self._done[task] = timing
        if len(self._done) > self._most_done:
            self._done.popitem(last=False)

    def describe(self, task: str) -> dict[str, object] | None:
        if task in self._done:
            return {"id": task, "state": "done", **self._done[task]._asdict()}
        if task not in self._open:
            return None
        # Tasks start in order, so those that run are the oldest.
        return {"id": task, "state": "running" if task in islice(self._open, self._at_once) else "queued"}


class TaskServer:
    def __init__(self, intake: Intake) -> None:
        self._intake, self._tasks = intake, Tasks(intake.at_once)
        self._counts = dict.fromkeys(("submitted", "client_polls", "proxy_polls"), 0)
        self.routes = [Route("/tasks/{id}", self._poll), Route("/stats", self._stats)]

    async def submit(self, request: Request) -> Response:
        accepted = await self._intake.accept(request, MAX_OPEN)
        task = self._tasks.add()
        accepted.done.add_done_callback(partial(self._end, task))
        self._counts["submitted"] += 1
        return JSONResponse({"id": task}, 202)

    def _end(self, task: str, done: "asyncio.Future[Timing]") -> None:
        self._tasks.end(task, done.result())

    async def _poll(self, request: Request) -> Response:
        by_proxy = request.headers.get("user-agent", "").startswith("cardlb/")
        self._counts["proxy_polls" if by_proxy else "client_polls"] += 1
        if state := self._tasks.describe(request.path_params["id"]):
            return JSONResponse(state)
        return JSONResponse({"error": "this worker has no such task"}, 404)

    async def _stats(self, _: Request) -> Response:
        return JSONResponse({**self._counts, "open": self._tasks.open})
