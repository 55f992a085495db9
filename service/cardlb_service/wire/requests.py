"""Turns a client's request into the bytes for a backend."""

from cardlb_service.wire.bodies import ChunkedBody, FixedBody, as_chunks
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-connection proxy-authenticate proxy-authorization "
    b"te transfer-encoding upgrade http2-settings".split()
)
# The proxy answers Expect itself, since it reads the body before it takes up a worker.
_FROM_TRUSTED = HOP_BY_HOP | {b"expect", b"x-forwarded-for"}
_FROM_ANYONE = _FROM_TRUSTED | {b"forwarded", b"x-real-ip"}
# WSGI and CGI servers read an underscore in a name as a hyphen.
_CLAIMS = frozenset([b"x-forwarded-", b"x_forwarded_", b"x-forwarded_", b"x_forwarded-"])


class Origin:
    """Where the requests of one connection come from. A `trusted` peer's forwarding fields are kept."""

    def __init__(self, address: str, scheme: str, trusted: bool) -> None:
        self._address, self._scheme, self._trusted = address.encode(), scheme.encode(), trusted

    def forward(self, request: RequestHead, backend_host: bytes) -> bytes:
        fields, chain = request.fields, self._address
        host = fields.get(b"host")
        added = b"Host: %b\r\n" % backend_host if host is None else b""
        if self._trusted:
            lines = request.lines_without(_FROM_TRUSTED)
            if earlier := fields.get(b"x-forwarded-for"):
                chain = earlier + b", " + chain
        else:
            claims = [name for name in fields if name[:12] in _CLAIMS]
            lines = request.lines_without(_FROM_ANYONE.union(claims) if claims else _FROM_ANYONE)
            fields = {}
        if b"x-forwarded-proto" not in fields:
            added += b"X-Forwarded-Proto: %b\r\n" % self._scheme
        if host and b"x-forwarded-host" not in fields:
            added += b"X-Forwarded-Host: %b\r\n" % host
        if request.chunked:
            added += b"Transfer-Encoding: chunked\r\n"
        elif request.connection and request.is_websocket:
            added += b"Connection: Upgrade\r\nUpgrade: websocket\r\n"
        template = b"%b %b HTTP/1.1\r\n%b%bX-Forwarded-For: %b\r\nVia: 1.%d cardlb\r\n\r\n"
        return template % (request.method, request.target, lines, added, chain, not request.http10)


class Upload:
    """A request body on its way. It is held, and can be sent again, while it fits in the buffer."""

    def __init__(self, request: RequestHead, *, buffer_bytes: int, body_bytes: int, head_bytes: int) -> None:
        self._buffer_bytes, self._body_bytes = buffer_bytes, body_bytes
        self._check(request.length or 0)
        self._chunked = request.chunked
        self._body = ChunkedBody(head_bytes) if request.chunked else FixedBody(request.length or 0)
        self._held = bytearray()
        self.received = 0
        self.replayable = True

    @property
    def done(self) -> bool:
        return self._body.done

    @property
    def full(self) -> bool:
        return len(self._held) > self._buffer_bytes

    @property
    def payload(self) -> bytes | None:
        """The whole body, if it has all arrived and is still held."""
        return bytes(self._held) if self.done and self.replayable else None

    def feed(self, data: bytes) -> bytes:
        """Take in the client's bytes, and return those that follow the body."""
        payload, rest = self._body.feed(data)
        self.received += len(payload)
        self._check(self.received)
        self._held += payload
        return rest

    def take(self) -> bytes:
        """The bytes to write to the backend now."""
        payload = bytes(self._held)
        if not (self.done and self.replayable):
            self.replayable = False
            self._held.clear()
        return as_chunks(payload, self._body) if self._chunked else payload

    def _check(self, length: int) -> None:
        if length > self._body_bytes:
            raise Refusal(
                413, "body_too_large", f"the body passes {self._body_bytes} bytes (limits.body_bytes)"
            )
