"""Finds where a message body ends. `feed` returns the payload and the bytes that follow the body."""

import httptools

from cardlb_service.wire.refusal import Refusal, malformed

# A trailer must not restate how the message is framed or routed, or who sent it.
_NOT_TRAILERS = frozenset(b"content-length transfer-encoding host connection forwarded x-real-ip".split())


class Body:
    """A body that ends when its connection does."""

    done = False
    trailers = b""

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        return data, b""


class FixedBody(Body):
    def __init__(self, length: int) -> None:
        self._left = length
        self.done = not length

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        left = self._left
        if len(data) < left:
            self._left = left - len(data)
            return data, b""
        self._left, self.done = 0, True
        return data[:left], data[left:]


class ChunkedBody(Body):
    """`overhead_limit` bounds the bytes between two pieces of payload: extensions and trailers."""

    def __init__(self, overhead_limit: int) -> None:
        self._overhead_limit = overhead_limit
        self._overhead = 0
        self._tail = b""
        self._found = _Chunks()
        self._parser = httptools.HttpRequestParser(self._found)
        self._parser.feed_data(b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n")
        self._found.trailers.clear()

    def feed(self, data: bytes) -> tuple[bytes, bytes]:
        # httptools does not tell where a message ended. A chunked one ends on an empty line, so it is
        # fed one such line at a time, and never sees the next message.
        found, start = self._found, len(self._tail)
        data = self._tail + data
        while start < len(data) and not found.done:
            blank = data.find(b"\n\r\n", max(start - 2, 0))
            end = len(data) if blank < 0 else blank + 3
            self._parse(data[start:end])
            start = end
        self._tail = data[-2:]
        payload = b"".join(found.pieces)
        found.pieces.clear()
        if found.done:
            self.done, self.trailers = True, b"".join(found.trailers)
        return payload, data[start:]

    def _parse(self, data: bytes) -> None:
        pieces = len(self._found.pieces)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            raise malformed(f"bad chunked body: {error}") from None
        self._overhead = 0 if len(self._found.pieces) > pieces else self._overhead + len(data)
        if self._overhead > self._overhead_limit:
            detail = f"trailers or chunk extensions pass {self._overhead_limit} bytes (limits.head_bytes)"
            raise Refusal(431, "head_too_large", detail)


class _Chunks:
    """httptools' callbacks."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []
        self.trailers: list[bytes] = []
        self.done = False
        self.on_body = self.pieces.append

    def on_header(self, name: bytes, value: bytes) -> None:
        if name.lower() not in _NOT_TRAILERS and not name.lower().startswith(b"x-forwarded-"):
            self.trailers.append(b"%b: %b\r\n" % (name, value))

    def on_message_complete(self) -> None:
        self.done = True


def as_chunks(payload: bytes, body: Body) -> bytes:
    """Frame a piece of `body` as a chunk, with the last chunk and trailers once the body is done."""
    framed = b"%x\r\n%b\r\n" % (len(payload), payload) if payload else b""
    return framed + b"0\r\n%b\r\n" % body.trailers if body.done else framed
