"""A stream of server-sent events whose head the proxy has sent itself, and the reply that continues it."""

import codecs
import json
import re
from typing import Any

from cardlb_service.wire import codings
from cardlb_service.wire.heads import ReplyHead
from cardlb_service.wire.refusal import Refusal, malformed
from cardlb_service.wire.time_fields import retry_after_seconds

COMMENT = b": waiting\n\n"
# nginx would otherwise keep the comments in its buffer, and whatever stands before it would see silence.
HEAD = ReplyHead.own(
    200,
    b" OK",
    b"Content-Type: text/event-stream\r\nCache-Control: no-cache, no-transform\r\nX-Accel-Buffering: no\r\n",
)
_MOST_HELD_BYTES = 64 * 1024  # of an event that has not ended, or of an error's body
_MOST_DECODED_BYTES = 16 * 2**20  # from one read
_MOST_MESSAGE_BYTES = 2000
_LONGEST_RETRY_SECONDS = 86_400
_ACCEPT_ENCODING_LINE = re.compile(rb"(?<=\n)accept-encoding:.*\n", re.IGNORECASE)
_EVENT_STARTS = (b"data:", b"event:", b"id:", b"retry:", b":")
_BLANK_LINES = (b"\n\n", b"\r\r", b"\n\r")  # a line may end in CR, LF or both
_COMMENTS = re.compile(rb"(?:[\r\n]|:[^\r\n]*+[\r\n])*+")


def asking_for_no_coding(head: bytes) -> bytes:
    """A request's head. Our own head may have promised a plain body before the worker answers."""
    return _ACCEPT_ENCODING_LINE.sub(b"", head)[:-2] + b"Accept-Encoding: identity\r\n\r\n"


class EventStream:
    """The client's side. Each method returns the data to send."""

    def __init__(self) -> None:
        self.failed = False
        self._held = bytearray()  # a client would take half an event for a whole one, were an error to follow
        self._torn = False  # the start of what is held has been sent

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
        return whole

    def error(self, error: dict[str, Any], retry_after: float = 0) -> bytes:
        """In the form that OpenAI's client raises on."""
        start = b"\n\n" if self._torn else b""
        if retry_after:
            error = error | {"retry_after": retry_after}
            start += b"retry: %d\n" % (1000 * retry_after)  # a browser's EventSource reconnects by this
        return b"%bevent: error\ndata: %b\n\n" % (start, json.dumps({"error": error}).encode())

    def refusal(self, refusal: Refusal, retry_after: float = 0) -> bytes:
        """No event may follow it."""
        if self.failed:
            return b""
        self.failed, cause = True, refusal.cause
        self._held.clear()
        error = {"message": refusal.detail, "type": cause, "code": cause, "status": refusal.status}
        return self.error(error, retry_after)

    def end(self) -> bytes:
        return bytes(self._held)


class Continuation:
    """A reply whose head is dropped, since the stream has begun. Its body goes on as events or as one error.

    `fault` is set if the reply's status is good but its body is of no use.
    """

    def __init__(self, stream: EventStream, head: ReplyHead) -> None:
        self._stream, self._head = stream, head
        coding = codings.coding_of(head.fields.get(b"content-encoding", b""))
        self._decoder = codings.Decoder(coding, _MOST_DECODED_BYTES) if coding else None
        self._start = b""  # of the body, until it is known what to do with it
        self._passes = False
        self.fault: Refusal | None = None

    def feed(self, payload: bytes, last: bool) -> bytes:
        """Raises if a good reply's body cannot be decoded."""
        out = b"" if self._stream.failed else self._as_events(self._decoded(payload, last), last)
        return out + self._stream.end() if last else out

    def _decoded(self, payload: bytes, last: bool) -> bytes:
        try:
            return self._decoder.feed(payload, last) if self._decoder else payload
        except codings.CodingError as error:
            if self._head.status < 300:
                raise malformed(str(error)) from None
            return b""  # its status still tells what went wrong

    def _as_events(self, payload: bytes, last: bool) -> bytes:
        if self._passes:
            return self._stream.events(payload)
        self._start += payload
        if self._head.status < 300:
            return self._judge_start(last)
        self._start = self._start[:_MOST_HELD_BYTES]
        if not last:
            return b""
        retry_after = min(retry_after_seconds(self._head), _LONGEST_RETRY_SECONDS)
        return self._stream.error(_error_in(self._start, self._head.status), retry_after)

    def _judge_start(self, last: bool) -> bytes:
        """Many servers give a stream the wrong Content-Type, or none, and OpenAI's clients do not mind."""
        start = self._start.removeprefix(codecs.BOM_UTF8).lstrip(b"\r\n")
        if not last and any(each.startswith(start) for each in (codecs.BOM_UTF8, *_EVENT_STARTS)):
            self._start = start
            return b""
        self._start, kind = b"", self._head.fields.get(b"content-type", b"").lower()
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
