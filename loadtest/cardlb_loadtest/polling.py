"""A client of a task server, after its submit. Under locust its sleeps let the other clients run."""

import json
import time
from typing import Any
from urllib.parse import quote

from cardlb_loadtest.client import Client, Reply


class PollFailed(Exception):
    def __init__(self, reason: str, status: int = 0) -> None:
        super().__init__(reason)
        self.status = status


def follow_task(client: Client, submitted: Reply, headers: str, first_s: float, interval_s: float) -> float:
    """Polls until the task is done. Returns its seconds in the worker, as the worker tells them."""
    task = _fields(submitted).get("id")
    if not isinstance(task, str):
        raise PollFailed("the reply names no task")
    target = f"/tasks/{quote(task, safe='', errors='replace')}"
    time.sleep(first_s)
    while True:
        reply = client.get(target, headers)
        if reply.status // 100 != 2:
            raise PollFailed(f"HTTP {reply.status} to a poll", reply.status)
        match _fields(reply):
            case {"state": "queued" | "running"}:
                time.sleep(interval_s)
            case {"state": "done", "wait_s": float(wait_s), "service_s": float(service_s)}:
                return wait_s + service_s
            case _:
                raise PollFailed("a poll's reply is not a test worker's")


def _fields(reply: Reply) -> dict[str, Any]:
    try:
        document = json.loads(reply.body)
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}
