"""A blocking HTTP/1.1 client with no cap on connections and no retries, which locust's own both have."""

import contextlib
import math
import re
import socket
import ssl
import time
from urllib.parse import quote, urlsplit

import httptools

from cardlb.errors import InputError
from cardlb_simulator.traces.recorded import Request

# Below common servers' idle limits, so that none closes a connection as a request is written.
_IDLE_LIMIT_S = 1.5
_CHECK_TIMEOUT_S = 5.0
_BODY_KEPT = 4096
_SAFE_IN_TARGET = "%/?=&:@!$()*+,;"
_COLD = re.compile(rb"\bcold;dur=(\d+(?:\.\d+)?)")


class Reply:
    """Follows one reply to its end, and keeps its status, its body's start and a test worker's time cold."""

    def __init__(self, head_only: bool) -> None:
        self._head_only = head_only
        self.parser = httptools.HttpResponseParser(self)
        self.status = 0
        self.body = b""
        self.cold_s = math.nan
        self.framed = self.whole = self.keep_alive = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.framed |= name.lower() in (b"content-length", b"transfer-encoding")
        if name.lower() == b"server-timing" and (cold := _COLD.search(value)):
            self.cold_s = float(cold[1]) / 1e3

    def on_headers_complete(self) -> None:
        self.status = self.parser.get_status_code()
        if self._head_only:  # The parser would wait for the body that the head describes.
            self.on_message_complete()

    def on_body(self, piece: bytes) -> None:
        self.body += piece[: _BODY_KEPT - len(self.body)]

    def on_message_complete(self) -> None:
        self.whole = self.status >= 200
        self.keep_alive = self.parser.should_keep_alive()

    def read(self, connection: socket.socket) -> None:
        while not self.whole:
            data = connection.recv(65_536)
            if not data:
                if self.framed or self.status < 200:
                    raise ConnectionResetError("closed before the reply ended")
                self.keep_alive = False
                return
            try:
                self.parser.feed_data(data)
            except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
                raise ConnectionError("the reply is not HTTP") from error


class Client:
    def __init__(self, url: str, method: str = "GET") -> None:
        if not re.fullmatch("[A-Z-]+", method) or method == "CONNECT":
            raise InputError(f"cannot send the method {method!r}: give --method GET, POST, PUT or the like")
        try:
            parts = urlsplit(url)
            default_port = {"http": 80, "https": 443}[parts.scheme]
            self._address = (parts.hostname or "", default_port if parts.port is None else parts.port)
            host = parts.netloc.encode("idna").decode()
            if not parts.hostname or "@" in host:
                raise ValueError
        except (KeyError, ValueError):
            raise InputError(f"cannot use the URL {url!r}: write it as http://127.0.0.1:8080/path") from None
        path = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
        self._url = url
        self._host = host.encode()
        self._plain = Request(method.encode(), quote(path, _SAFE_IN_TARGET).encode(), b"", b"")
        self._prefix = quote(parts.path.rstrip("/"), _SAFE_IN_TARGET).encode()
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        self._idle: list[tuple[socket.socket, float]] = []

    def check(self) -> None:
        """Connect only: a request would be a job that the schedule does not hold."""
        try:
            self._connect(_CHECK_TIMEOUT_S).close()
        except OSError as error:
            raise InputError(
                f"{self._url!r} does not answer ({error.strerror or error}): "
                "start the server or correct the URL"
            ) from None

    def send(self, headers: str, recorded: Request | None = None) -> Reply:
        """Send one request with these header lines, and wait for its whole reply.

        A recorded request goes below the URL's path.
        """
        request = recorded._replace(target=self._prefix + recorded.target) if recorded else self._plain
        return self._exchange(request, headers)

    def get(self, target: str, headers: str) -> Reply:
        """The target is whole, and has nothing to do with the URL's path."""
        return self._exchange(Request(b"GET", target.encode(), b"", b""), headers)

    def _exchange(self, request: Request, headers: str) -> Reply:
        connection = self._take_idle() or self._connect(None)
        reply, sent = Reply(head_only=request.method == b"HEAD"), False
        try:
            # A server may refuse a body and close before it is all sent. Its reply still counts.
            with contextlib.suppress(ConnectionError):
                connection.sendall(self._head(request, headers) + request.body)
                sent = True
            reply.read(connection)
        finally:
            if sent and reply.whole and reply.keep_alive:
                self._idle.append((connection, time.monotonic()))
            else:
                connection.close()
        return reply

    def close(self) -> None:
        while self._idle:
            self._idle.pop()[0].close()

    def _head(self, request: Request, headers: str) -> bytes:
        head = b"%b %b HTTP/1.1\r\nHost: %b\r\n" % (request.method, request.target, self._host)
        if request.content_type:
            head += b"Content-Type: %b\r\n" % request.content_type
        if request.body or request.method not in (b"GET", b"HEAD"):
            head += b"Content-Length: %d\r\n" % len(request.body)
        return head + f"{headers}\r\n".encode()

    def _take_idle(self) -> socket.socket | None:
        if self._idle and time.monotonic() - self._idle[-1][1] > _IDLE_LIMIT_S:
            self.close()
        return self._idle.pop()[0] if self._idle else None

    def _connect(self, timeout_s: float | None) -> socket.socket:
        connection = socket.create_connection(self._address, timeout_s)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._tls:
            return self._tls.wrap_socket(connection, server_hostname=self._address[0])
        return connection
