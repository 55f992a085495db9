"""Writes a reply's head, data and end as the bytes for an HTTP/1.0 or HTTP/1.1 client."""

from collections.abc import Iterable

from cardlb_service.wire.bodies import End, as_chunks
from cardlb_service.wire.dates import date_field
from cardlb_service.wire.heads import AnyReplyHead, ReplyHead, RequestHead, UnparsedHead
from cardlb_service.wire.replies import NOT_PASSED_ON, has_no_body

# RFC 9110 has these statuses carry a field that otherwise ends at each hop.
_NEEDED_BY_STATUS = {407: b"proxy-authenticate", 426: b"upgrade"}


def as_hints(heads: Iterable[ReplyHead]) -> bytes:
    """1xx replies."""
    return b"".join(_passed_on(head) + b"\r\n" for head in heads)


class ReplyWriter:
    """One reply. It takes `keep_alive` back if the reply can only end with its connection."""

    __slots__ = ("_chunked", "_request", "keep_alive")

    def __init__(self, request: RequestHead, keep_alive: bool) -> None:
        self._request, self.keep_alive, self._chunked = request, keep_alive, False

    def write(self, head: AnyReplyHead | None, data: bytes, end: End | None, added: bytes) -> bytes:
        """`added` is field lines for the head."""
        if isinstance(head, UnparsedHead):
            return b"".join((head.text, added, self._connection_field(), b"\r\n", data))
        out = b"" if head is None else b"".join((_passed_on(head), added, self._own_fields(head), b"\r\n"))
        return out + (as_chunks(data, end) if self._chunked else data)

    def _own_fields(self, head: ReplyHead) -> bytes:
        """Choose how the body is framed, and return the fields that say so or that the head would lack."""
        if head.status == 101:
            self.keep_alive = False
            return b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        lines = b""
        if head.length is None and not has_no_body(self._request, head.status):
            if self._request.http10:
                self.keep_alive = False
            else:
                self._chunked, lines = True, b"Transfer-Encoding: chunked\r\n"
        lines += self._connection_field()
        if b"date" not in head.fields:
            lines += date_field()
        if (name := _NEEDED_BY_STATUS.get(head.status)) and name in head.fields:
            lines += b"%b: %b\r\n" % (name.title(), head.fields[name])
            lines += b"Connection: Upgrade\r\n" if name == b"upgrade" else b""
        return lines

    def _connection_field(self) -> bytes:
        if not self.keep_alive:
            return b"Connection: close\r\n"
        return b"Connection: keep-alive\r\n" if self._request.http10 else b""


def _passed_on(head: ReplyHead) -> bytes:
    return b"HTTP/1.1 %d%b\r\n%b" % (head.status, head.reason, head.lines_without(NOT_PASSED_ON))
