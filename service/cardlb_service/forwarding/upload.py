"""A request's body between its client and a worker."""

from collections.abc import Callable
from contextlib import suppress

from cardlb.prediction.sample import CHECKED_BYTES, END_BYTES, START_BYTES, WHOLE_BYTES, Sample
from cardlb_service.config.settings import Limits
from cardlb_service.forwarding.buffers import SMALL_BYTES, Buffers
from cardlb_service.forwarding.connection import Connection
from cardlb_service.forwarding.inspection import inspect
from cardlb_service.forwarding.spool import Spool
from cardlb_service.pool.share import Share
from cardlb_service.wire.bodies import ChunkedBody, FixedBody, as_chunks
from cardlb_service.wire.body_fields import Wanted
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal

PROGRESS_BYTES = 64 * 1024  # a client that holds a worker or a file must move this much in each time-out
_LEAST_SAMPLE_BYTES = 400  # of a body's start, in a flood of uploads


class Upload:
    """It is taken in whole before it asks for a worker, and can then be sent more than once.

    One that is chunked, or too large for the disk, `streams`: only its start waits here, and the rest
    passes through once it has a worker. `changed` is called when the disk or a thread has done something.
    If something in it is `wanted` by a route, all of it waits here until that is found.
    """

    def __init__(
        self,
        request: RequestHead,
        limits: Limits,
        buffers: Buffers,
        changed: Callable[[], None],
        wanted: Wanted | None,
    ) -> None:
        length = request.length or 0
        self._limits, self._buffers, self._chunked = limits, buffers, request.chunked
        self._length = length
        self._check_length(length)
        self._first = self._last = b""
        self._first_bytes = START_BYTES if length > WHOLE_BYTES else WHOLE_BYTES
        self._quote_at = -1  # the offset of the first quotation mark after the sampled start
        self._share: Share | None = None
        self._share_bytes = 0
        self._body = ChunkedBody(limits.head_bytes) if request.chunked else FixedBody(length)
        self.streams = request.chunked or length > max(limits.request_buffer_bytes, buffers.disk_limit)
        self._most_buffered = limits.request_buffer_bytes  # bytes of a body that streams
        self.received = self._sent = self._progress_bytes_due = 0
        self._progress_step = PROGRESS_BYTES if length > limits.request_buffer_bytes else 0
        self.replayable = self._spool_open = True
        self.sent_all = False
        self.spool = Spool(buffers, changed)
        self.inspection = inspect(request, wanted, limits, self.spool, changed) if wanted else None
        if not self.streams and (
            length > limits.request_buffer_bytes or not self._fits_memory(length, length)
        ):
            self.spool.spill(length)

    @property
    def done(self) -> bool:
        return self._body.done

    @property
    def ready(self) -> bool:
        """All that is to wait here has come, and is stored."""
        past_start = self.streams and self.received > self._most_buffered
        if (seen := self.inspection) is not None:
            if seen.busy:
                return False
            past_start = past_start and not seen.needs_more
        return (self._body.done or past_start) and not self.spool.writing

    @property
    def blocked(self) -> bool:
        """More bytes from the client would only pile up."""
        busy = self.spool.writing or (self.inspection is not None and self.inspection.busy)
        return self._spool_open and (busy or self.ready or not self.replayable)

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        """Returns the bytes that pass through to the backend, and those that follow the body."""
        payload, rest = self._body.feed(data)
        self.received += len(payload)
        self._check_length(self.received)
        if (seen := self.inspection) is not None:
            seen.feed(payload, self._body.done)
        if not self._spool_open:
            self.sent_all = self._body.done
            return as_chunks(payload, self._body) if self._chunked else payload, rest
        spool = self.spool
        if len(self._first) < self._first_bytes:
            if self._length > WHOLE_BYTES and self._buffers.full:
                self._first_bytes = max(_LEAST_SAMPLE_BYTES, len(self._first))
            self._first += payload[: self._first_bytes - len(self._first)]
        if self.received > max(self._length, WHOLE_BYTES) - END_BYTES:
            self._last = (self._last + payload[-END_BYTES:])[-END_BYTES:]
        if self.received > START_BYTES and self._quote_at < 0:
            before = self.received - len(payload)
            if (at := payload.find(b'"', max(START_BYTES - before, 0))) >= 0:
                self._quote_at = before + at
        if not (spool.on_disk or self._fits_memory(self.received, len(payload))):
            try:
                spool.spill(self.received)
            except Refusal:
                if not self.streams or (seen and seen.needs_more and not seen.hurry()):
                    raise
                self._most_buffered = 0  # read no more until it has a worker
        elif seen and seen.awaits_form and not spool.on_disk and self.received > self._most_buffered:
            with suppress(Refusal):  # the file before a field must not crowd out the short bodies
                spool.spill(max(self._length, self.received))
                self._progress_step = PROGRESS_BYTES
        spool.append(payload)
        if spool.trouble:
            raise spool.trouble
        return b"", rest

    @property
    def first_bytes(self) -> bytes:
        """Until the sample is taken."""
        return self._first

    def take_sample(self) -> Sample:
        """The start and the end of the body. They were copied as they came, so no disk is read."""
        length = max(self._length, self.received)
        start = self._first if length <= WHOLE_BYTES else self._first[:START_BYTES]
        end = self._last if self._body.done and length > WHOLE_BYTES else b""
        self._first, self._last, self._first_bytes = b"", b"", 0
        if not end:
            return Sample(start, end, length)
        no_quote = len(start) == START_BYTES and not 0 <= self._quote_at < length - END_BYTES
        at_hand = length <= CHECKED_BYTES and not self.spool.on_disk
        return Sample(start, end, length, no_quote, self.spool.contents if at_hand else None)

    def join(self, limits: Limits, share: Share) -> None:
        """Come under a pool's limits."""
        self._limits, length = limits, max(self._length, self.received)
        self._check_length(length)
        self._return_share()
        if length > SMALL_BYTES:
            share.take_bytes(waiting := self.received if self.streams else length)
            self._share, self._share_bytes = share, waiting

    def has_progressed(self) -> bool:
        """Whether enough bytes have come since it last had. One that holds a file or a worker needs more."""
        progressed = self.received >= self._progress_bytes_due
        if progressed:
            self._progress_bytes_due = self.received + self._progress_step
        return progressed

    def start(self, backend: Connection, head: bytes) -> None:
        self._progress_step = self._limits.request_buffer_bytes
        self._sent, self.sent_all = 0, False
        self.replayable &= self._body.done
        self.send_on(backend, head)

    def send_on(self, backend: Connection, out: bytes = b"") -> None:
        """Write as much of what waits here as the backend takes now."""
        spool = self.spool
        while self._spool_open and not (self.sent_all or backend.lagging or backend.closing):
            piece = spool.read(self._sent)
            if piece is None:
                break
            self._sent += len(piece)
            caught_up = self._sent == spool.length
            self.sent_all = caught_up and self._body.done
            if caught_up and not self.replayable:
                self.close()
            if self._chunked:
                piece = as_chunks(piece, self._body if caught_up else None)
            backend.write(out + piece)
            out = b""
        if out:
            backend.write(out)

    def close(self) -> None:
        self._spool_open = False
        self.spool.close()
        if self.inspection is not None:
            self.inspection.close()
        self._return_share()

    def _return_share(self) -> None:
        if self._share is not None:
            self._share.body_bytes -= self._share_bytes
            self._share = None

    def _fits_memory(self, length: int, more: int) -> bool:
        return length <= SMALL_BYTES or self._buffers.may_hold(more)

    def _check_length(self, length: int) -> None:
        if length > (most := self._limits.body_bytes):
            raise Refusal(413, "body_too_large", f"the body passes {most} bytes (limits.body_bytes)")
