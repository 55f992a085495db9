"""Cuts message heads out of a byte stream and checks them. The fields keep their bytes and their order."""

import re

import httptools

from cardlb_service.wire.refusal import Refusal, malformed

_REQUEST_LINE = re.compile(rb"([-!#$%&'*+.^_`|~0-9A-Za-z]+) ([^\x00-\x20\x7f]+) HTTP/1\.([01])\r\n")
_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([1-9]\d\d)( [^\x00-\x08\x0a-\x1f\x7f]*)?\r\n")
_NEVER_IN_A_HEAD = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]|(?<!\r)\n")
# A Connection field may name others for removal, but not those that the next hop needs to read the message.
_ESSENTIAL = frozenset([b"content-length", b"host"])


class HeadReader:
    __slots__ = ("_limit", "_partial")

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._partial = bytearray()

    @property
    def started(self) -> bool:
        return bool(self._partial)

    def feed(self, data: bytes) -> tuple[bytes | None, bytes]:
        """Returns a whole head, if there is one now, and the bytes after it."""
        partial = self._partial
        if not partial:
            data = data.lstrip(b"\r\n")
            end = data.find(b"\r\n\r\n", 0, self._limit) + 4
            if end >= 4:
                return data[:end], data[end:]
        known = max(len(partial) - 3, 0)
        partial += data
        end = partial.find(b"\r\n\r\n", known, self._limit) + 4
        if end >= 4:
            self._partial = bytearray()
            return bytes(partial[:end]), bytes(partial[end:])
        if _NEVER_IN_A_HEAD.search(partial, known, self._limit):
            raise malformed("the head holds a control character or a line that does not end in CRLF")
        if len(partial) >= self._limit:
            raise Refusal(431, "head_too_large", f"the head passes {self._limit} bytes (limits.head_bytes)")
        return None, b""


class Head:
    """`fields` maps lower-case names to values, with repeats joined by commas."""

    __slots__ = ("_lines", "chunked", "connection", "fields", "http10", "keep_alive", "length")

    def __init__(self, rest: bytes, http10: bool) -> None:
        self.fields: dict[bytes, bytes] = {}
        self._lines = rest[:-2]
        self.http10 = http10
        try:
            # A stand-in first line, because httptools knows only a fixed list of methods.
            httptools.HttpRequestParser(self).feed_data(b"PUT / HTTP/1.1\r\n" + rest)
        except httptools.HttpParserUpgrade:
            pass
        except httptools.HttpParserError as error:
            raise malformed(f"bad header field: {error}") from None
        if b"\n " in rest or b"\n\t" in rest:
            raise malformed("a header field is folded over two lines")

        fields = self.fields
        coding = fields.get(b"transfer-encoding")
        length = fields.get(b"content-length")
        self.chunked = coding is not None
        if coding is not None and (http10 or length is not None or coding.strip().lower() != b"chunked"):
            raise malformed("Transfer-Encoding must be chunked alone, in HTTP/1.1, with no Content-Length")
        try:
            self.length = None if length is None else int(length)
        except ValueError:
            raise malformed("Content-Length must be one number") from None
        options = fields.get(b"connection")
        self.connection = [word.strip() for word in options.lower().split(b",")] if options else []
        self.keep_alive = b"close" not in self.connection and (not http10 or b"keep-alive" in self.connection)

    def on_header(self, name: bytes, value: bytes) -> None:
        fields, name = self.fields, name.lower()
        fields[name] = fields[name] + b", " + value if name in fields else value

    def lines_without(self, names: frozenset[bytes]) -> bytes:
        """The field lines, less `names` and those that the Connection field names."""
        if self.connection:
            names = names.union(self.connection) - _ESSENTIAL
        if names.isdisjoint(self.fields):
            return self._lines
        lines = self._lines.splitlines(keepends=True)
        return b"".join([line for line in lines if line.partition(b":")[0].lower() not in names])


class RequestHead(Head):
    __slots__ = ("method", "target")

    def __init__(self, raw: bytes) -> None:
        line = _REQUEST_LINE.match(raw)
        if line is None:
            raise malformed("the first line is not an HTTP/1.0 or HTTP/1.1 request")
        self.method, self.target, minor = line.groups()
        Head.__init__(self, raw[line.end() :], minor == b"0")
        if b"," in self.fields.get(b"host", b""):
            raise malformed("there is more than one Host")

    @property
    def is_websocket(self) -> bool:
        return (
            b"upgrade" in self.connection
            and self.fields.get(b"upgrade", b"").strip().lower() == b"websocket"
            and self.method == b"GET"
            and not (self.length or self.chunked or self.http10)
        )


class ReplyHead(Head):
    __slots__ = ("reason", "status")

    def __init__(self, raw: bytes) -> None:
        line = _STATUS_LINE.match(raw)
        if line is None:
            raise malformed("the first line is not an HTTP/1.0 or HTTP/1.1 status")
        minor, status, self.reason = line.groups(b" ")
        self.status = int(status)
        Head.__init__(self, raw[line.end() :], minor == b"0")
