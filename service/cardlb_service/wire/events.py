"""A stream of server-sent events whose head the proxy has sent itself, and the reply that continues it."""

import codecs
import json
import re
from collections.abc import Callable
from typing import Any

from cardlb_service.wire import codings
from cardlb_service.wire.bodies import as_chunks
from cardlb_service.wire.dates import date_field
from cardlb_service.wire.heads import ReplyHead, RequestHead
from cardlb_service.wire.refusal import Refusal, malformed
from cardlb_service.wire.replies import Relay, Tap
from cardlb_service.wire.time_fields import retry_after_seconds

_COMMENT = b": waiting\n\n"
_MOST_HELD_BYTES = 64 * 1024  # of an event that has not ended, or of an error's body
_MOST_DECODED_BYTES = 16 * 2**20  # from one read
_MOST_MESSAGE_BYTES = 2000
_LONGEST_RETRY_SECONDS = 86_400
# nginx would otherwise keep the comments in its buffer, and whatever stands before it would see silence.
_HEAD = (
    b"HTTP/1.1 200 OK\r\n"
    b"Content-Type: text/event-stream\r\nCache-Control: no-cache, no-transform\r\nX-Accel-Buffering: no\r\n"
)
_ACCEPT_ENCODING_LINE = re.compile(rb"(?<=\n)accept-encoding:.*\n", re.IGNORECASE)
_EVENT_STARTS = (b"data:", b"event:", b"id:", b"retry:", b":")
_BLANK_LINES = (b"\n\n", b"\r\r", b"\n\r")  # a line may end in CR, LF or both
_COMMENTS = re.compile(rb"(?:[\r\n]|:[^\r\n]*+[\r\n])*+")


def asking_for_no_coding(head: bytes) -> bytes:
    """A request's head. Our own head may have promised a plain body before the worker answers."""
    return _ACCEPT_ENCODING_LINE.sub(b"", head)[:-2] + b"Accept-Encoding: identity\r\n\r\n"


class EventStream:
    """The client's side. Each method returns the bytes to send."""

    def __init__(self, request: RequestHead) -> None:
        self._chunked = not request.http10
        self.keep_client = request.keep_alive and self._chunked
        self.begun = self.failed = False
        self._held = bytearray()  # a client would take half an event for a whole one, were an error to follow
        self._torn = False  # the start of what is held has been sent

    def begin(self, added: bytes, may_keep: bool) -> bytes:
        self.begun, self.keep_client = True, self.keep_client and may_keep
        framing = b"Transfer-Encoding: chunked\r\n" if self._chunked else b""
        closing = b"" if self.keep_client else b"Connection: close\r\n"
        return b"".join((_HEAD, date_field(), framing, closing, added, b"\r\n"))

    def comment(self) -> bytes:
        return self._framed(_COMMENT)

    def events(self, piece: bytes) -> bytes:
        held, known = self._held, max(len(self._held) - 1, 0)
        held += piece
        blank = max(held.rfind(mark, known) for mark in _BLANK_LINES)
        end = 0
        if blank >= 0 or not self._torn:
            self._torn, end = False, _COMMENTS.match(held, max(blank, 0)).end()  # type: ignore[union-attr]
        if self._torn or len(held) - end > _MOST_HELD_BYTES:
            self._torn, end = True, len(held) - 1  # the last byte may be the first of a blank line
        whole = bytes(held[:end])
        del held[:end]
        return self._framed(whole)

    def error(self, error: dict[str, Any], retry_after: float = 0) -> bytes:
        """In the form that OpenAI's client raises on."""
        start = b"\n\n" if self._torn else b""
        if retry_after:
            error = error | {"retry_after": retry_after}
            start += b"retry: %d\n" % (1000 * retry_after)  # a browser's EventSource reconnects by this
        return self._framed(b"%bevent: error\ndata: %b\n\n" % (start, json.dumps({"error": error}).encode()))

    def refusal(self, refusal: Refusal, retry_after: float = 0) -> bytes:
        """No event may follow it."""
        if self.failed:
            return b""
        self.failed, cause = True, refusal.cause
        self._held.clear()
        error = {"message": refusal.detail, "type": cause, "code": cause, "status": refusal.status}
        return self.error(error, retry_after)

    def end(self) -> bytes:
        return self._framed(bytes(self._held)) + (b"0\r\n\r\n" if self._chunked else b"")

    def _framed(self, payload: bytes) -> bytes:
        return as_chunks(payload, None) if self._chunked else payload


class EventRelay(Relay):
    """A plain relay, unless the stream has begun by the time of the reply's head.

    Then that head is dropped, and the body goes on as events or as one error. `fault` is set if the reply's
    status is good but its body is of no use.
    """

    __slots__ = ("_decoder", "_passes", "_start", "_stream", "fault")

    def __init__(
        self,
        stream: EventStream,
        request: RequestHead,
        added: bytes,
        head_bytes: int,
        may_keep: Callable[[], bool],
        tap: Tap | None,
    ) -> None:
        super().__init__(request, added, head_bytes, may_keep, tap)
        self._stream = stream
        self._decoder: codings.Decoder | None = None
        self._start = b""  # of the body, until it is known what to do with it
        self._passes = False
        self.fault: Refusal | None = None

    def feed(self, data: bytes) -> bytes:
        out = super().feed(data)
        return self._continued(out) if self._stream.begun and self.head else out

    def feed_eof(self) -> bytes | None:
        out = super().feed_eof()
        try:
            return self._continued(out) if self._stream.begun and out is not None else out
        except Refusal:
            return None  # its coding shows that it was cut short

    def _match_ordinary(self, data: bytes) -> re.Match[bytes] | None:
        return None if self._stream.begun else super()._match_ordinary(data)

    def _translate(self, head: ReplyHead) -> bytes:
        out = super()._translate(head)
        if not self._stream.begun:
            return out
        if self.head is not None:
            self._chunked, self.keep_client = False, self._stream.keep_client
            if coding := codings.coding_of(head.fields.get(b"content-encoding", b"")):
                self._decoder = codings.Decoder(coding, _MOST_DECODED_BYTES)
        return b""

    def _continued(self, payload: bytes) -> bytes:
        out = b"" if self._stream.failed else self._as_events(self._decoded(payload))
        return out + self._stream.end() if self.done else out

    def _decoded(self, payload: bytes) -> bytes:
        try:
            return self._decoder.feed(payload, self.done) if self._decoder else payload
        except codings.CodingError as error:
            if self.status < 300:
                raise malformed(str(error)) from None
            return b""  # its status still tells what went wrong

    def _as_events(self, payload: bytes) -> bytes:
        """An error reply leaves the stream as it was, since the request may be tried again."""
        assert self.head is not None
        if self._passes:
            return self._stream.events(payload)
        self._start += payload
        if self.status < 300:
            return self._judge_start()
        self._start = self._start[:_MOST_HELD_BYTES]
        if not self.done:
            return b""
        retry_after = min(retry_after_seconds(self.head), _LONGEST_RETRY_SECONDS)
        return self._stream.error(_error_in(self._start, self.status), retry_after)

    def _judge_start(self) -> bytes:
        """Many servers give a stream the wrong Content-Type, or none, and OpenAI's clients do not mind."""
        assert self.head is not None
        start = self._start.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n")
        if not self.done and any(each.startswith(start) for each in (codecs.BOM_UTF8, *_EVENT_STARTS)):
            self._start = start
            return b""
        self._start, kind = b"", self.head.fields.get(b"content-type", b"").lower()
        if kind.startswith(b"text/event-stream") or start.startswith(_EVENT_STARTS):
            self._passes = True
            return self._stream.events(start)
        shown = kind[:80].decode(errors="replace") or "no Content-Type"
        detail = f"a heartbeat had begun a stream of events, but the backend answered with {shown}"
        self.fault = Refusal(502, "not_an_event_stream", detail)
        return self._stream.refusal(self.fault)


def _error_in(body: bytes, status: int) -> dict[str, Any]:
    """A worker's own error object keeps its members."""
    text = body[:_MOST_MESSAGE_BYTES].decode(errors="replace").strip()
    try:
        found = json.loads(body, parse_constant=str)["error"]
    except (ValueError, LookupError, TypeError, RecursionError):
        found = None
    message = found if isinstance(found, str) and found else text or f"the backend answered {status}"
    own = found if isinstance(found, dict) else {}
    return {"message": message, "type": "backend_error", **own, "status": status}
