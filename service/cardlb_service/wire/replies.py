"""Turns a backend's reply into the bytes for the client."""

import re
from collections.abc import Callable, Iterable
from typing import Protocol

from cardlb_service.wire.bodies import Body, ChunkedBody, FixedBody, as_chunks
from cardlb_service.wire.dates import date_field
from cardlb_service.wire.heads import REST_OF_LINE, TOKEN, HeadReader, ReplyHead, RequestHead
from cardlb_service.wire.refusal import malformed
from cardlb_service.wire.requests import HOP_BY_HOP

# A backend may be another cardlb, whose name for its own backend must not stand beside ours.
_DROPPED = HOP_BY_HOP | {b"x-cardlb-backend"}
# RFC 9110 has these statuses carry a field that otherwise ends at each hop.
_NEEDED_BY_STATUS = {407: b"proxy-authenticate", 426: b"upgrade"}
_STREAM_TYPE = re.compile(rb"event-stream|ndjson|jsonl|json-lines|stream\+json", re.IGNORECASE)


def _any_of(names: Iterable[bytes]) -> bytes:
    """A pattern for them in any case. `re` quickly skips an alternative that starts with a plain letter."""
    starts = ((first, name[1:]) for name in sorted(names) for first in (name[:1], name[:1].upper()))
    return b"|".join(b"%b(?i:%b)" % start for start in starts)


# Most replies have an ordinary head: HTTP/1.1, a date, one stated length, no Retry-After, and nothing to drop
# but a simple Connection field. One match checks such a head, at a third of the cost of taking it apart. No
# line fits two of the alternatives, so a head that does not match fails in linear time. `(?(3)(?!))` fails if
# group 3 has matched already, so it lets a field stand only once.
_ORDINARY_HEAD = re.compile(
    rb"""
    HTTP/1\.1[ ] (?!204|304|407|426) (?P<status>[2-9]\d\d) [ ] %(rest)b
    (?:
        (?! (?:%(special)b): ) %(token)b++: %(rest)b
      | (?i:date): %(rest)b (?P<dated>)
      | (?i:content-length):[ ] (?(3)(?!)) (?P<length>\d{1,18}) \r\n
      | (?(4)(?!)) (?P<hop_lines>
            (?i:connection):[ ] (?: [Kk]eep-[Aa]live | (?P<closes>close) ) \r\n
            (?: (?i:keep-alive): %(rest)b )?
        )
    )*
    (?(dated)|(?!)) (?(length)|(?!)) \r\n  # both must have been found
    """
    % {
        b"rest": REST_OF_LINE,
        b"token": TOKEN,
        b"special": _any_of(_DROPPED | {b"close", b"content-length", b"date", b"retry-after"}),
    },
    re.VERBOSE,
)


class Tap(Protocol):
    """It is shown a reply's final head, and each piece of its body without the framing."""

    def read(self, head: ReplyHead, payload: bytes, last: bool) -> None: ...


class Relay:
    """One reply, with any 1xx before it. `added` is field lines for its final head.

    `may_keep` is asked at that head. From then on `keep_client` tells whether the client's connection can
    serve another request, and `keep_backend` the same of the backend's. With a `tap` or a Retry-After, the
    final head is kept as `head`. Setting `tap` to None ends the tapping.
    """

    __slots__ = (
        "_added", "_body", "_chunked", "_head_bytes", "_heads", "_may_keep", "_request",
        "done", "head", "keep_backend", "keep_client", "status", "tap",
    )  # fmt: skip

    def __init__(
        self,
        request: RequestHead,
        added: bytes,
        head_bytes: int,
        may_keep: Callable[[], bool] = lambda: True,
        tap: Tap | None = None,
    ) -> None:
        self._request, self._added, self._head_bytes = request, added, head_bytes
        self._heads: HeadReader | None = None  # an ordinary head needs none
        self._body: Body | None = None
        self._chunked = self.done = self.keep_backend = False
        self.keep_client = request.keep_alive
        self.status = 0  # until the final head has been read
        self.head: ReplyHead | None = None
        self.tap = tap
        self._may_keep = may_keep

    @property
    def is_stream(self) -> bool:
        """Whether the `head` announces server-sent events or NDJSON."""
        return bool(self.head and _STREAM_TYPE.search(self.head.fields.get(b"content-type", b"")))

    def feed(self, data: bytes) -> bytes:
        out = b""
        if self._body is None and self._heads is None and (head := self._match_ordinary(data)):
            out, data = self._pass_on(head), data[head.end() :]
        while self._body is None:
            self._heads = self._heads or HeadReader(self._head_bytes)
            raw, data = self._heads.feed(data)
            if raw is None:
                return out
            out += self._translate(ReplyHead(raw))
        body = self._body
        payload, rest = body.feed(data)
        if self.tap is not None and self.head is not None:
            self.tap.read(self.head, payload, body.done)
        if body.done:
            self.done = True
            if rest:
                self.keep_backend = False
        return out + (as_chunks(payload, body) if self._chunked else payload)

    def feed_eof(self) -> bytes | None:
        """The backend closed. Returns the last bytes, or None if that left the reply unfinished."""
        if type(self._body) is not Body:
            return None
        self.done = self._body.done = True
        if self.tap is not None and self.head is not None:
            self.tap.read(self.head, b"", True)
        return as_chunks(b"", self._body) if self._chunked else b""

    def _match_ordinary(self, data: bytes) -> re.Match[bytes] | None:
        """None also if something on the client's side calls for a change to the head, or for a tap."""
        request = self._request
        if self.keep_client and self.tap is None and not request.http10 and request.method != b"HEAD":
            return _ORDINARY_HEAD.match(data, 0, self._head_bytes) if self._may_keep() else None
        return None

    def _pass_on(self, head: re.Match[bytes]) -> bytes:
        """What `_translate` would make of an ordinary head."""
        status, _, length, hop_lines, closes = head.groups()
        self.status, self._body, self.keep_backend = int(status), FixedBody(int(length)), not closes
        data, end = head.string, head.end() - 2
        cut_from, cut_to = head.span("hop_lines") if hop_lines else (end, end)
        return b"".join((data[:cut_from], data[cut_to:end], self._added, b"\r\n"))

    def _translate(self, head: ReplyHead) -> bytes:
        request, status, added = self._request, head.status, self._added
        kept = b"HTTP/1.1 %d%b\r\n%b" % (status, head.reason, head.lines_without(_DROPPED))
        if status == 101:
            if not request.is_websocket:
                raise malformed("it switched protocols unasked")
            self._body, self.keep_client = Body(), False
            added += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        elif status < 200:
            return b"" if request.http10 else kept + b"\r\n"
        else:
            added += self._frame(head)
            if status in _NEEDED_BY_STATUS or b"date" not in head.fields:
                added += _restored(head)
        self.status, self.head = status, head
        return kept + added + b"\r\n"

    def _frame(self, head: ReplyHead) -> bytes:
        """Choose how the body is read and written, and return the fields that say so."""
        request, added = self._request, b""
        self.keep_backend, self.keep_client = head.keep_alive, self.keep_client and self._may_keep()
        if head.status in (204, 304) or request.method == b"HEAD":
            self._body = FixedBody(0)
        elif head.length is not None:
            self._body = FixedBody(head.length)
        else:
            self._body = ChunkedBody(self._head_bytes) if head.chunked else Body()
            self.keep_backend &= head.chunked
            if request.http10:
                self.keep_client = False
            else:
                self._chunked, added = True, b"Transfer-Encoding: chunked\r\n"
        if not self.keep_client:
            return added + b"Connection: close\r\n"
        return b"Connection: keep-alive\r\n" if request.http10 else added


def _restored(head: ReplyHead) -> bytes:
    """The fields that a final reply must have, and would lack."""
    lines = b"" if b"date" in head.fields else date_field()
    if (name := _NEEDED_BY_STATUS.get(head.status)) and name in head.fields:
        lines += b"%b: %b\r\n" % (name.title(), head.fields[name])
        lines += b"Connection: Upgrade\r\n" if name == b"upgrade" else b""
    return lines
