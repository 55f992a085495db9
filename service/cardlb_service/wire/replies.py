"""Reads a backend's HTTP/1.1 reply as a head, data and an end."""

import re
from collections.abc import Iterable

from cardlb_service.wire.bodies import END, Body, ChunkedBody, End, FixedBody
from cardlb_service.wire.heads import (
    REST_OF_LINE,
    TOKEN,
    AnyReplyHead,
    HeadReader,
    ReplyHead,
    RequestHead,
    UnparsedHead,
)
from cardlb_service.wire.refusal import malformed
from cardlb_service.wire.requests import HOP_BY_HOP

# A backend may be another cardlb, whose name for its own backend must not stand beside ours.
NOT_PASSED_ON = HOP_BY_HOP | {b"x-cardlb-backend"}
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
        b"special": _any_of(NOT_PASSED_ON | {b"close", b"content-length", b"date", b"retry-after"}),
    },
    re.VERBOSE,
)


def is_stream(head: ReplyHead) -> bool:
    """Whether it announces server-sent events or NDJSON."""
    return _STREAM_TYPE.search(head.fields.get(b"content-type", b"")) is not None


def has_no_body(request: RequestHead, status: int) -> bool:
    return status in (204, 304) or request.method == b"HEAD"


class ReplyReader:
    """One reply, which is fed nothing after its end. 1xx heads before it gather in `hints`.

    From the final head on, `keep_alive` tells whether the connection can serve another request.
    """

    __slots__ = ("_body", "_head_bytes", "_heads", "_request", "hints", "keep_alive")

    def __init__(self, request: RequestHead, head_bytes: int) -> None:
        self._request, self._head_bytes = request, head_bytes
        self._heads: HeadReader | None = None  # an ordinary head needs none
        self._body: Body | None = None
        self.hints: list[ReplyHead] = []
        self.keep_alive = False

    @property
    def ends_at_close(self) -> bool:
        return type(self._body) is Body

    def feed(self, data: bytes) -> tuple[AnyReplyHead | None, bytes, End | None]:
        """Returns the final head if these bytes complete it, their payload, and the end if they hold it."""
        head: AnyReplyHead | None = None
        if self._body is None:
            may_be_ordinary = self._heads is None and self._request.method != b"HEAD"
            if may_be_ordinary and (found := _ORDINARY_HEAD.match(data, 0, self._head_bytes)):
                status, _, length, hop_lines, closes = found.groups()
                body_at = found.end()
                if hop_lines:
                    cut_from, cut_to = found.span("hop_lines")
                    text = data[:cut_from] + data[cut_to : body_at - 2]
                else:
                    text = data[: body_at - 2]
                head, data, self.keep_alive = UnparsedHead(int(status), text), data[body_at:], not closes
                if len(data) == int(length):
                    return head, data, END
                self._body = FixedBody(int(length))
            else:
                head, data = self._read_heads(data)
                if head is None:
                    return None, b"", None
                self._body = self._body_after(head)
        payload, rest = self._body.feed(data)
        if rest:
            self.keep_alive = False
        return head, payload, self._body.end

    def _read_heads(self, data: bytes) -> tuple[ReplyHead | None, bytes]:
        heads = self._heads = self._heads or HeadReader(self._head_bytes)
        while True:
            raw, data = heads.feed(data)
            if raw is None:
                return None, b""
            head = ReplyHead(raw)
            if head.status >= 200 or head.status == 101:
                return head, data
            self.hints.append(head)

    def _body_after(self, head: ReplyHead) -> Body:
        if head.status == 101:
            if not self._request.is_websocket:
                raise malformed("it switched protocols unasked")
            return Body()
        self.keep_alive = head.keep_alive
        if has_no_body(self._request, head.status):
            return FixedBody(0)
        if head.length is not None:
            return FixedBody(head.length)
        self.keep_alive &= head.chunked
        return ChunkedBody(self._head_bytes) if head.chunked else Body()
