"""Gets one pool's whole reply to a GET, outside its ledger and within a time and a size."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from cardlb_service.forwarding.buffers import SMALL_BYTES
from cardlb_service.forwarding.context import Context
from cardlb_service.forwarding.edges import BackendEdge, Failure
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.wire.bodies import END, End
from cardlb_service.wire.heads import AnyReplyHead, ReplyHead, RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.requests import Origin

MOST_BYTES = 4 * 2**20  # thousands of models fit
_MOST_BACKENDS = 3


class Reply(NamedTuple):
    head: ReplyHead
    body: bytes


def too_large() -> Refusal:
    return Refusal(502, "list_too_large", f"its reply passes {MOST_BYTES} bytes")


class Inquiry:
    """It owns one attempt at a time. Its reply counts against limits.memory_bytes until `close`."""

    def __init__(self, context: Context, pool: Pool, request: RequestHead, origin: Origin) -> None:
        self._context, self.pool, self._request, self._origin = context, pool, request, origin
        self._attempt: BackendEdge | None = None
        self._head: ReplyHead | None = None
        self._ended = asyncio.Event()
        self._body = bytearray()
        self._failure: Failure | None = None
        self._result: Reply | Refusal

    async def ask(self) -> Reply | Refusal:
        """A pool with no usable backend is not waited for, since the others' lists would wait too."""
        seconds = self.pool.settings.timeouts.merge
        self._result = Refusal(503, "no_backend", f"no backend is ready: {self.pool.backends.why_none()}")
        try:
            async with asyncio.timeout(seconds):
                await self._ask_in_turn()
        except TimeoutError:
            # This says nothing of the backend's health: it may only be busy with a job.
            self._end(Refusal(504, "merge_timeout", f"no whole reply in {seconds:g} s (timeouts.merge)"))
        return self._result

    def close(self) -> None:
        self._close_attempt()
        self._drop_body()

    async def _ask_in_turn(self) -> None:
        pool = self.pool
        tried: set[Backend] = set()
        while len(tried) < _MOST_BACKENDS and (left := [b for b in pool.backends.usable if b not in tried]):
            if self._failure is not None:
                pool.counts["retry"] += 1
            backend = min(left, key=lambda backend: (backend.active / backend.slots, backend.finished))
            self._drop_body()
            self._ended.clear()
            self._head, self._attempt = None, self._context.new_attempt(self, pool, backend)
            self._attempt.start(self._context.clock(), repeatable=True)
            await self._ended.wait()
            if self._failure in (None, Failure.FINAL):
                return
            if self._failure is not Failure.STALE:
                tried.add(backend)

    # For the attempt

    def connected(self, now: float) -> None:
        assert self._attempt is not None
        self._attempt.send_head(self._request, self._origin, b"", END)

    def hinted(self, heads: Sequence[ReplyHead]) -> None:
        pass

    def replied(self, head: AnyReplyHead | None, data: bytes, end: End | None) -> None:
        head = self._head = head.parsed() if head else self._head
        if head is None:
            return
        self._body += data
        self._context.buffers.memory += len(data)
        if max(len(self._body), head.length or 0) > MOST_BYTES:
            self.failed(Failure.FINAL, too_large())
        elif len(self._body) > SMALL_BYTES and self._context.buffers.full:
            detail = "its reply has no room in memory (limits.memory_bytes)"
            self.failed(Failure.FINAL, Refusal(503, "buffers_full", detail))
        elif end is not None:
            self._failure = Failure.REFUSED if head.status >= 500 or head.status == 429 else None
            self._end(Reply(head, bytes(self._body)))

    def failed(self, failure: Failure, refusal: Refusal) -> None:
        self._failure = failure
        self._drop_body()
        self._end(refusal)

    def backend_congestion_changed(self) -> None:
        pass

    def _end(self, result: Reply | Refusal) -> None:
        self._result = result
        self._close_attempt()  # at once, or a close that follows the reply would pass for a fault
        self._ended.set()

    def _close_attempt(self) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt is not None:
            attempt.close(self._context.clock())

    def _drop_body(self) -> None:
        self._context.buffers.memory -= len(self._body)
        self._body.clear()
