"""Reads a copy of the reply to a poll, a client's or ours, for whether its task has ended."""

import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any

from cardlb_service.forwarding.tasks.credentials import credentials_of
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.tasks.task import Answer, Task
from cardlb_service.routing.conditions import matcher
from cardlb_service.wire import codings
from cardlb_service.wire.heads import ReplyHead, RequestHead
from cardlb_service.wire.requests import Origin

MOST_BYTES = 2**20  # a longer reply is taken to carry the result


class PollReader:
    """A tap on a reply. `heard` is called once, as soon as the answer is known."""

    def __init__(self, pool: Pool, task: Task, heard: Callable[[Answer], None]) -> None:
        self._pool, self._task, self._heard = pool, task, heard
        self._body: bytearray | None = bytearray()  # None once it has answered

    def read(self, head: ReplyHead, payload: bytes, last: bool) -> None:
        if self._body is None:
            return
        answer = self._by_status(head.status)
        if answer is None:
            self._body += payload
            if max(len(self._body), head.length or 0) > MOST_BYTES:
                answer = Answer.DONE if head.status < 300 else Answer.NOTHING
            elif last:
                answer = self._by_body(head, bytes(self._body))
        if answer is not None:
            self._body = None
            self._heard(answer)

    def _by_status(self, status: int) -> Answer | None:
        if status == 404:
            return Answer.GONE
        if status in (401, 403):
            return Answer.FORBIDDEN
        if status == 304 or status in self._pool.settings.retries.statuses:  # it says nothing new
            return Answer.NOTHING
        if self._task.rule.done:
            return None
        return Answer.RUNNING if status == 202 else Answer.DONE if status < 400 else Answer.GONE

    def _by_body(self, head: ReplyHead, body: bytes) -> Answer:
        try:
            if coding := codings.coding_of(head.fields.get(b"content-encoding", b"")):
                body = b"".join(codings.decode([body], coding, MOST_BYTES))
            document = json.loads(body)
        except codings.TooLarge:
            return Answer.DONE if head.status < 300 else Answer.NOTHING
        except (ValueError, RecursionError):
            return Answer.RUNNING if head.status == 202 else Answer.NOTHING
        task_id = self._task.id.decode(errors="replace")
        if all(_fits(_field(document, name, task_id), each) for name, each in self._task.rule.done.items()):
            return Answer.DONE if head.status < 400 else Answer.GONE
        return Answer.RUNNING if head.status < 300 else Answer.NOTHING


def for_client(pool: Pool, backend: Backend, request: RequestHead, origin: Origin) -> PollReader | None:
    """If this request is a poll for an open task."""
    if request.method != b"GET" or (task := pool.tasks.find(backend, request.target)) is None:
        return None

    def heard(answer: Answer) -> None:
        if answer is Answer.RUNNING and task.credentials is None:  # another replica took its submit
            task.credentials = credentials_of(request, origin, pool, backend)
        pool.tasks.hear(task, answer, pool.clock())

    return PollReader(pool, task, heard)


def _field(document: Any, dotted: str, task_id: str) -> Any:
    """None if it is missing. A dot in the id is no step down."""
    try:
        for name in (part.replace("{id}", task_id) for part in dotted.split(".")):
            document = document[int(name) if isinstance(document, list) else name]
    except (LookupError, TypeError, ValueError):
        return None
    return document


def _fits(value: Any, patterns: list[str]) -> bool:
    if value is None or isinstance(value, list | dict):
        return bool(value) and "*" in patterns
    text = value if isinstance(value, str) else json.dumps(value)
    return bool(_matcher_of(*patterns)(text.encode(errors="surrogatepass")))


@lru_cache(256)
def _matcher_of(*patterns: str) -> Callable[[bytes], object]:
    return matcher(pattern.encode() for pattern in patterns)
