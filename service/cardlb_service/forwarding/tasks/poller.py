"""Sends the polls that a pool's tasks are due, outside its ledger."""

import asyncio
from importlib.metadata import version

from cardlb_service.forwarding.attempt import Attempt
from cardlb_service.forwarding.dialer import Dialer
from cardlb_service.forwarding.retries import Failure
from cardlb_service.forwarding.tasks.reading import PollReader
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.tasks.task import Answer, Task
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.poll_paths import target_of
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import Relay

PATIENCE_SECONDS = 60.0  # some workers answer nothing while they work
_SOON_SECONDS = 0.06  # a later poll is left to the next tick
_SHORT_BODY_BYTES = 16 * 1024  # read to its end even if the status has told all, to keep the connection
_OWN_FIELDS = f"User-Agent: cardlb/{version('cardlb')}\r\nAccept: application/json, */*\r\n".encode()
_GET = RequestHead(b"GET / HTTP/1.1\r\nHost: worker\r\n\r\n")  # all that a relay needs to know


class Poller:
    def __init__(self, pool: Pool, dialer: Dialer, under_way: set["Poll"]) -> None:
        self._pool, self._dialer, self._under_way = pool, dialer, under_way
        self._timer: tuple[float, asyncio.TimerHandle] | None = None
        pool.tasks.agenda.poll, pool.tasks.agenda.wake_at = self._poll, self._wake_at

    def _poll(self, task: Task) -> None:
        Poll(self._pool, self._dialer, task, self._under_way).start()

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

    def __init__(self, pool: Pool, dialer: Dialer, task: Task, under_way: set["Poll"]) -> None:
        self._pool, self._dialer, self._task, self._under_way = pool, dialer, task, under_way
        self._answer: Answer | None = None
        # Made now, since the task may end while this connects, and so lose its credentials.
        target, fields = target_of(task.rule.poll, task.id), task.credentials
        fields = fields or b"Host: %b\r\n" % task.backend.authority
        self._request = b"GET %b HTTP/1.1\r\n%b%b\r\n" % (target, fields, _OWN_FIELDS)
        self.deadline = pool.clock() + PATIENCE_SECONDS

    def start(self) -> None:
        pool, task = self._pool, self._task
        relay = Relay(_GET, b"", pool.settings.limits.head_bytes, tap=PollReader(pool, task, self._heard))
        self._attempt = Attempt(self, self._dialer, pool, task.backend, relay)
        self._under_way.add(self)
        self._attempt.start(pool.clock(), repeatable=True)

    def end(self) -> None:
        now = self._pool.clock()
        self._under_way.remove(self)
        self._attempt.close(now, sent_all=True)
        self._pool.tasks.hear(self._task, self._answer or Answer.NOTHING, now, own=True)

    # For the attempt and its relay

    def connected(self, upstream: Upstream, now: float) -> None:
        upstream.write(self._request)

    def replied(self, relay: Relay, out: bytes) -> None:
        length = relay.head.length if relay.head else None
        if relay.done or (self._answer and (length is None or length > _SHORT_BODY_BYTES)):
            self.end()

    def failed(self, failure: Failure, refusal: Refusal) -> None:
        if failure is Failure.STALE:
            self._attempt.close(self._pool.clock(), sent_all=False)
            self.start()
            return
        if refusal.cause == "connect_failed":
            self._answer = Answer.UNREACHABLE
        self.end()

    def backend_congested(self) -> None:
        pass

    def _heard(self, answer: Answer) -> None:
        self._answer = answer
