"""Sends the polls that a pool's tasks are due, outside its ledger."""

import asyncio
from collections.abc import Sequence
from importlib.metadata import version

from cardlb_service.forwarding.edges import Failure, NewAttempt
from cardlb_service.forwarding.tasks.reading import PollReader
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.tasks.task import Answer, Task
from cardlb_service.wire.bodies import END, End
from cardlb_service.wire.heads import AnyReplyHead, ReplyHead, RequestHead
from cardlb_service.wire.poll_paths import target_of
from cardlb_service.wire.refusal import Refusal

PATIENCE_SECONDS = 60.0  # some workers answer nothing while they work
_SOON_SECONDS = 0.06  # a later poll is left to the next tick
_SHORT_BODY_BYTES = 16 * 1024  # read to its end even if the status has told all, to keep the connection
_OWN_FIELDS = f"User-Agent: cardlb/{version('cardlb')}\r\nAccept: application/json, */*\r\n".encode()


class Poller:
    def __init__(self, pool: Pool, new_attempt: NewAttempt, under_way: set["Poll"]) -> None:
        self._pool, self._new_attempt, self._under_way = pool, new_attempt, under_way
        self._timer: tuple[float, asyncio.TimerHandle] | None = None
        pool.tasks.agenda.poll, pool.tasks.agenda.wake_at = self._poll, self._wake_at

    def _poll(self, task: Task) -> None:
        Poll(self._pool, self._new_attempt, task, self._under_way).start()

    def _wake_at(self, moment: float) -> None:
        wait = moment - self._pool.clock()
        if wait > _SOON_SECONDS or (self._timer and self._timer[0] <= moment):
            return
        if self._timer:
            self._timer[1].cancel()
        self._timer = moment, asyncio.get_running_loop().call_later(max(wait, 0.0) + 0.001, self._wake)

    def _wake(self) -> None:
        self._timer = None
        self._pool.tasks.agenda.run(self._pool.clock())


class Poll:
    """It is a member of `under_way` until it has ended, which always gives its task an answer."""

    def __init__(self, pool: Pool, new_attempt: NewAttempt, task: Task, under_way: set["Poll"]) -> None:
        self._pool, self._new_attempt, self._task, self._under_way = pool, new_attempt, task, under_way
        self._answer: Answer | None = None
        self._head: ReplyHead | None = None
        # Made now, since the task may end while this connects, and so lose its credentials.
        fields = task.credentials or b"Host: %b\r\n" % task.backend.authority
        self._request = RequestHead.own(b"GET", target_of(task.rule.poll, task.id), fields + _OWN_FIELDS)
        self.deadline = pool.clock() + PATIENCE_SECONDS

    def start(self) -> None:
        pool, task = self._pool, self._task
        self._reader = PollReader(pool, task, self._heard)
        self._attempt = self._new_attempt(self, pool, task.backend)
        self._under_way.add(self)
        self._attempt.start(pool.clock(), repeatable=True)

    def end(self) -> None:
        now = self._pool.clock()
        self._under_way.remove(self)
        self._attempt.close(now)
        self._pool.tasks.hear(self._task, self._answer or Answer.NOTHING, now, own=True)

    # For the attempt

    def connected(self, now: float) -> None:
        self._attempt.send_head(self._request, None, b"", END)

    def hinted(self, heads: Sequence[ReplyHead]) -> None:
        pass

    def replied(self, head: AnyReplyHead | None, data: bytes, end: End | None) -> None:
        self._head = head.parsed() if head else self._head
        if self._head is not None:
            self._reader.read(self._head, data, end is not None)
        length = self._head.length if self._head else None
        if end is not None or (self._answer and (length is None or length > _SHORT_BODY_BYTES)):
            self.end()

    def failed(self, failure: Failure, refusal: Refusal) -> None:
        if failure is Failure.STALE:
            self._attempt.close(self._pool.clock())
            self.start()
            return
        if refusal.cause == "connect_failed":
            self._answer = Answer.UNREACHABLE
        self.end()

    def backend_congestion_changed(self) -> None:
        pass

    def _heard(self, answer: Answer) -> None:
        self._answer = answer
