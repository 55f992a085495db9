"""Workers with a submit-and-poll API, and the steps that tests of remembered keys share."""

import itertools
import json

from tests.service.rig import OK, until

ROUTES = [
    {"method": "POST", "path": "/tasks", "remember": "json:id"},
    {"method": "GET", "path": "/tasks/*", "affinity": "path:2", "slot": False},
    {"path": "/tasks/*", "affinity": "path:2"},  # a POST to a task takes a slot
]
FAILING = b"HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n"


def serve_tasks(backends):
    """Each answers 404 for a task that it did not take. A client may choose the id, in the field Id."""
    numbers = itertools.count()

    def worker(tasks):
        async def answer(request, writer):
            status, name = 202, request.head.target.decode().removeprefix("/tasks/")
            if name == "/tasks":
                tasks.add(name := request.get("Id") or f"t{next(numbers)}")
            else:
                status = 200 if name in tasks else 404
            body = json.dumps({"id": name}).encode()
            writer.write(b"HTTP/1.1 %d \r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body))

        return answer

    for backend in backends:
        backend.reply = worker(set())
        backend.gate.set()


def where(reply):
    return reply.get("X-Cardlb-Backend")


async def submit_task(replica, backends, *fields):
    """Its path, and the worker that took it."""
    reply = await replica.ask("POST", "/tasks", *fields, body=b"{}")
    assert reply.status == 202
    (home,) = (backend for backend in backends if backend.url == where(reply))
    return f"/tasks/{json.loads(reply.body)['id']}", home


async def set_health(replicas, backend, healthy):
    """Let time pass until the replicas' probes have shown it."""
    backend.health = OK if healthy else FAILING
    for replica in replicas:
        await until(lambda each=replica: each.seen(backend).healthy == healthy or each.skip(0.1))
