"""A worker that queues tasks itself, and the steps that the tests of tasks share."""

import asyncio
import itertools
import json
import math
from urllib.parse import quote, unquote

from tests.service.rig import OK, PATIENCE, until

RULE = {"poll": "/tasks/{id}", "done": {"state": ["done", "failed"]}}
POLLS = {"path": "/tasks/*", "affinity": "path:2", "slot": False}
IN_SECONDS = {"size": {"unit": 1}, "learning": {"tune": False}}
# Tasks of 10 s or more join the longer of two lines, and leave the other to small ones.
PINNED = {"card": {"size_cuts": [10, 10], "work_limits": [0.001]}}
KEY = "Authorization: Bearer hunter2"

_numbers = itertools.count()


def routes(rule=RULE, **more):
    return [{"method": "POST", "path": "/tasks", "remember": "json:id", "task": rule, **more}, POLLS]


def http(status, body=b"", *fields):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    lines = [f"HTTP/1.1 {status} ", f"Content-Length: {len(body)}", *fields, "", ""]
    return "\r\n".join(lines).encode() + body


class TaskWorker:
    """A submit's JSON may give the task's `id`, and the seconds that it `takes` by the clock, in its turn.

    Without those it runs until `finish`. A test may replace `acknowledge` and `describe`, and set a `key`.
    """

    def __init__(self, backend, clock):
        self.backend, self.url, self._clock = backend, backend.url, clock
        self.ends = {}  # by id
        self.own_polls, self.jobs = [], []  # requests: the proxy's, and those for /job
        self.key, self.speed, self._free_at = None, 1, 0
        backend.reply = self._answer

    def finish(self, *tasks):
        self.ends.update(dict.fromkeys(tasks or self.ends, -math.inf))

    def acknowledge(self, task):
        return http(202, {"id": task})

    def describe(self, task, done):
        return http(200, {"state": "done" if done else "running"})

    def seconds(self, order):
        return order.get("takes", math.inf) / self.speed

    async def _answer(self, request, writer):
        target = request.head.target.decode()
        if (request.get("User-Agent") or "").startswith("cardlb/"):
            self.own_polls.append(request)
        if target == "/job":
            self.jobs.append(request)
            writer.write(OK)
        elif self.key and f"Authorization: {request.get('Authorization')}" != self.key:
            writer.write(http(401))
        elif request.head.method == b"POST":
            writer.write(self._take(json.loads(request.body)))
        elif (task := _named_in(target)) in self.ends:
            writer.write(self.describe(task, self._clock() >= self.ends[task]))
        else:
            writer.write(http(404))

    def _take(self, order):
        task, end = order.get("id", f"t{next(_numbers)}"), self.seconds(order)
        if end < math.inf:
            end = self._free_at = max(self._free_at, self._clock()) + end
        self.ends[str(task)] = end
        return self.acknowledge(task)


def _named_in(target):
    path, _, query = target.partition("?")
    named = [each.removeprefix("id=") for each in query.split("&") if each.startswith("id=")]
    return unquote(named[0].replace("+", " ") if named else path.removeprefix("/tasks/"))


async def add_worker(rig):
    return TaskWorker(await rig.backend(), rig.clock)


async def start(rig, count=1, **settings):
    workers = [await add_worker(rig) for _ in range(count)]
    await rig.start(*workers, **{"routes": routes(), **IN_SECONDS, **settings})
    return workers


async def offer(rig, size=None, *fields, **order):
    """The reply to a submit."""
    return await rig.ask("POST", "/tasks", *fields, size=size, body=json.dumps(order).encode())


async def submit(rig, size=None, *fields, **order):
    """The task's id."""
    reply = await offer(rig, size, *fields, **order)
    assert reply.status == 202
    return str(json.loads(reply.body)["id"])


async def poll(rig, task, *fields, query=""):
    return await rig.ask("GET", f"/tasks/{quote(task, safe='')}{query}", *fields)


def home(workers, task):
    (worker,) = (each for each in workers if task in each.ends)
    return worker


async def end(rig, workers, task, *fields):
    """Its worker ends it, and its client sees that."""
    home(workers, task).finish(task)
    assert (await poll(rig, task, *fields)).status == 200


def open_tasks(rig):
    return [task.id.decode() for pool in rig.proxy.pools for task in pool.tasks]


async def let_pass(rig, seconds, step=None):
    """In steps, at each of which the proxy's own polls get their answers."""
    steps = math.ceil(seconds / step) if step else 1
    for _ in range(steps):
        rig.skip(seconds / steps)
        async with asyncio.timeout(PATIENCE):
            while rig.proxy._polls:
                await asyncio.sleep(0)


async def play(rig, gap, orders, step):
    """Submits the orders one `gap` apart on one connection. An order's `size` is its tag."""
    client = await rig.connect()
    for order in orders:
        client.send("POST", "/tasks", size=order.get("size"), body=json.dumps(order).encode())
        assert (await client.reply()).status == 202
        await let_pass(rig, gap, step)


async def learned(rig, condition):
    """Waits for a plan that meets the condition."""
    await until(lambda: condition(rig.proxy.pool.learning.plan) or rig.skip(0.2))


async def reload(rig, **settings):
    rig.settings.update(settings)
    assert (await rig.admin.post("/v1/reload")).status_code == 200


async def drain(rig, worker, action="drain"):
    assert (await rig.admin.post(f"/v1/backends/127.0.0.1:{worker.backend.port}/{action}")).status_code == 200


async def backend_views(rig, *names, **params):
    return [tuple(each[name] for name in names) for each in (await rig.state(**params))["backends"]]


async def logged(path, count, **fields):
    """The lines of the request log that have these fields, once there are so many."""

    def lines():
        entries = map(json.loads, path.read_text().split("\n")[:-1])
        return [entry for entry in entries if fields.items() <= entry.items()]

    await until(lambda: len(lines()) >= count)
    return lines()
