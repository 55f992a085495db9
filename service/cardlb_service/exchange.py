"""One request, from its head to its last byte. Every path ends in `_finish`, once.

docs/request-life.md charts the paths.
"""

import asyncio
import errno
import math
from typing import TYPE_CHECKING

from cardlb import Job
from cardlb_service import deadlines, retries, tcp
from cardlb_service.backend import Backend
from cardlb_service.upload import Upload
from cardlb_service.upstream import Upstream
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import Relay
from cardlb_service.wire.tls import TlsSession

if TYPE_CHECKING:
    from cardlb_service.downstream import Downstream
    from cardlb_service.proxy import Proxy

_WORKER_FAULTS = frozenset([500, 502, 503, 504])
_PROGRESS_BYTES = 64 * 1024  # a client that holds a worker or a file must move this much in each time-out
CLIENT_LEFT = 499  # nginx's code for it, in the log and the metrics only


class Exchange(Job):
    # Slots make attributes quicker to read, which counts here.
    __slots__ = (
        "_awaited", "_origin", "_proxy", "_read_mark", "_upload_mark", "backend", "backend_at", "client",
        "client_at",
        "deadline", "failed_connects", "kind", "left_at", "number", "queued_at", "received_at", "relay",
        "request", "retries", "sent_at", "tag", "tunnel", "upload", "upstream", "wants_input",
    )  # fmt: skip

    def __init__(self, proxy: "Proxy", client: "Downstream", request: RequestHead) -> None:
        Job.__init__(self, 0.0)
        self._proxy, self.request, self._origin = proxy, request, client.origin
        self.client: Downstream | None = client
        self.upload: Upload | None = None
        self.backend: Backend | None = None  # the one that holds a slot for it now
        self.upstream: Upstream | None = None
        self.relay: Relay | None = None
        self._awaited: asyncio.Task[None] | None = None
        self.tag: float | None = None
        self.queued_at: float | None = None
        self.sent_at: float | None = None
        self.wants_input = self.tunnel = False
        self.kind = self.number = self.retries = self.failed_connects = self._upload_mark = (
            self._read_mark
        ) = 0
        self.left_at = self.deadline = math.inf
        # The last progress on each side, from which the time-outs count.
        self.received_at = self.client_at = self.backend_at = proxy.clock()

    def begin(self) -> None:
        proxy, request = self._proxy, self.request
        proxy.exchanges.add(self)
        try:
            if request.method == b"CONNECT":
                raise Refusal(501, "connect", "this is a reverse proxy, which does not serve CONNECT")
            if request.connection and request.is_websocket:
                self.backend = proxy.least_busy_backend()
                self.tunnel = True
                self.send(self.received_at)
            elif request.length or request.chunked:
                self._begin_upload()
            else:
                self.tag = proxy.sizer.read_tag(request)
                self._size_up(self.received_at)
        except Refusal as refusal:
            self.refuse(refusal)

    def send(self, now: float) -> None:
        """The dispatcher has given this job its turn."""
        backend = self.backend = self.worker.owner if self.worker else self.backend
        assert backend is not None
        backend.active += 1
        upstream = backend.connections.take(now)
        if upstream is None:
            self.deadline = math.inf
            self._awaited = asyncio.create_task(self._connect(backend))
        else:
            self._write_request(backend, upstream, now)

    # The client's side

    @property
    def input_blocked(self) -> bool:
        if not self.wants_input:
            return False
        return bool((self.upload and self.upload.blocked) or (self.upstream and self.upstream.lagging))

    def client_data(self, data: bytes) -> bytes:
        """Take bytes of the body, or of a tunnel, and return those that follow."""
        now, upload = self._proxy.clock(), self.upload
        if upload is None:
            assert self.upstream is not None
            self.upstream.write(data)
            self.backend_at = now
            self._arm()
            return b""
        rest = b""
        try:
            passed, rest = upload.feed(data)
            self.wants_input = not upload.done
            if upload.received >= self._upload_mark:
                self._upload_mark, self.client_at = upload.received + self._upload_step(upload), now
            self.backend_at = now
            if self.upstream is not None:
                self.upstream.write(passed)
            elif self.queued_at is None and upload.ready:
                self._size_up(now)
        except Refusal as refusal:
            self.refuse(refusal)
        else:
            self._flow()
        return rest

    def _upload_step(self, upload: Upload) -> int:
        """How much counts as progress. It is the more, the more that a dripping client would tie up."""
        buffer_bytes = self._proxy.config.limits.request_buffer_bytes
        if self.upstream is not None:
            return buffer_bytes
        return _PROGRESS_BYTES if (self.request.length or 0) > buffer_bytes else 0

    def client_congested(self) -> None:
        self.client_at = self.backend_at = self._proxy.clock()
        if self.client is not None and self.client.congested:
            self._read_mark = self.client.delivered() + _PROGRESS_BYTES
        self._flow()

    def client_half_closed(self) -> None:
        # One whose body is still being stored gets the chance of a free worker, as it would from memory.
        if self.wants_input or (self.backend is None and self.queued_at is not None):
            self._finish(CLIENT_LEFT)
        else:
            self._arm()

    def client_left(self) -> None:
        self.client, self.left_at = None, self._proxy.clock()
        if self.upstream is None or self.wants_input or self.tunnel:
            self._finish(CLIENT_LEFT)
        else:
            self._flow()  # the worker is still busy, so its slot stays taken until the reply ends

    # The backend's side

    def backend_data(self, data: bytes) -> None:
        relay = self.relay
        assert relay is not None and self.backend is not None
        had_head = relay.status
        if not had_head and (self.wants_input or self._proxy.draining):
            relay.keep_client = False
        try:
            out = relay.feed(data)
        except Refusal as fault:
            relay.status = had_head  # nothing of this piece has been passed on
            detail = f"the backend's reply is not valid: {fault.detail}"
            self._proxy.pool.report_error(self.backend, "a reply that is not valid")
            self.refuse(Refusal(502, "bad_reply", detail))
            return
        if out and self.client is not None:
            self.client.write(out)
        if relay.done:
            self._complete(relay)
            return
        self.backend_at = self._proxy.clock()
        if relay.status == 101 and not had_head and self.client is not None:
            self.wants_input = True
            self.client.read_ahead()
        self._flow()

    def backend_closed(self, clean: bool) -> None:
        assert self.relay is not None
        last = self.relay.feed_eof() if clean or self.relay.status == 101 else None
        if last is None:
            self._backend_broke()
            return
        if self.client is not None:
            self.client.write(last)
        self._complete(self.relay)

    def backend_congested(self) -> None:
        self.client_at = self.backend_at = self._proxy.clock()
        if self.upload is not None and self.upstream is not None and not self.upstream.lagging:
            self.upload.send_on(self.upstream)
        self._flow()

    # Endings

    def expire(self, now: float) -> None:
        client, upstream, timeouts = self.client, self.upstream, self._proxy.config.timeouts
        if client is not None and client.congested and client.delivered() >= self._read_mark:
            self.client_congested()
        deadline, refusal = deadlines.earliest(self, timeouts)
        if deadline > now:
            self.deadline = deadline
            if upstream is not None and not upstream.closing:
                self.deadline = min(deadline, now + timeouts.keepalive / 6)
                if now - self.backend_at >= timeouts.keepalive / 2 and tcp.has_vanished(
                    upstream.socket, timeouts.keepalive
                ):
                    upstream.transport.abort()
            return
        if refusal.status == 504 and self.backend is not None and not self.tunnel:
            self._proxy.pool.report_broken(self.backend, refusal.detail)
        self.refuse(refusal)

    def refuse(self, refusal: Refusal) -> None:
        """Answer with an error or, if a reply has begun, cut the client off."""
        client, request = self.client, self.request
        self._proxy.counts[refusal.cause] += 1
        body_read = self.upload.done if self.upload else not (request.length or request.chunked)
        keep_alive = request.keep_alive and body_read and not self._proxy.draining
        if client is not None and self.relay is not None and self.relay.status:
            self.client = None
            client.abort()
        elif client is not None:
            client.write(refusal.render(with_body=request.method != b"HEAD", keep_alive=keep_alive))
        self._finish(refusal.status, keep_alive, refusal.cause)

    def _complete(self, relay: Relay) -> None:
        proxy, backend, upstream = self._proxy, self.backend, self.upstream
        assert backend is not None and upstream is not None
        now = proxy.clock()
        sent_all = self.upload is None or self.upload.sent_all
        if relay.keep_backend and sent_all and not upstream.lagging:
            if self.client is not None and self.client.congested:
                upstream.read(True)
            backend.connections.keep(upstream, now + proxy.config.timeouts.backend_idle)
            self.upstream = None
        if relay.status in _WORKER_FAULTS:
            proxy.pool.report_error(backend, str(relay.status))
        else:
            proxy.pool.report_success(backend)
            if relay.status < 400 and self.started_at is not None:
                proxy.learning.served(self, backend, now - self.started_at)
        self._finish(relay.status, relay.keep_client)

    def _finish(self, status: int, keep_alive: bool = False, error: str | None = None) -> None:
        proxy, client, backend = self._proxy, self.client, self.backend
        now = proxy.clock()
        proxy.exchanges.remove(self)
        self._let_go(now)
        if self.upload is not None:
            self.upload.close()
        self.client = self.upload = self.relay = None
        self.wants_input = False
        if client is not None:
            client.end_exchange(keep_alive, now)
        proxy.record(self, backend, status, error, now)

    def _let_go(self, now: float) -> None:
        """Give back the connection and the slot."""
        if self._awaited is not None:
            self._awaited.cancel()
            self._awaited = None
        if self.upstream is not None:
            self.upstream.close(flush=self.tunnel)
            self.upstream = None
        if self.backend is not None:
            self.backend.active -= 1
            self.backend.finished += 1
            self.backend = None
        self._proxy.pool.release(self, now)

    # Steps

    def _begin_upload(self) -> None:
        proxy, limits = self._proxy, self._proxy.config.limits
        self.tag = proxy.sizer.read_tag(self.request)
        proxy.admit(self)
        self.upload = Upload(self.request, limits, proxy.buffers, self._disk_changed)
        self.wants_input = True
        expects = self.request.fields.get(b"expect", b"").strip().lower() == b"100-continue"
        if expects and not self.request.http10 and self.client is not None:
            self.client.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._arm()

    def _disk_changed(self) -> None:
        upload = self.upload
        assert upload is not None
        try:
            if upload.spool.trouble:
                raise upload.spool.trouble
            if self.upstream is not None:
                upload.send_on(self.upstream)
            elif self.queued_at is None and self._awaited is None and upload.ready:
                self._size_up(self._proxy.clock())
        except Refusal as refusal:
            self.refuse(refusal)
        else:
            self._flow()

    def _size_up(self, now: float) -> None:
        sizer, request, upload = self._proxy.sizer, self.request, self.upload
        if self.tag is not None:
            self._enqueue(now)
            return
        body, length = None, request.length
        if upload is not None and upload.done:
            length = upload.received
            if length <= self._proxy.config.limits.request_buffer_bytes and sizer.reads_body(request):
                if upload.spool.on_disk:
                    self._awaited = asyncio.create_task(self._size_up_from_disk(upload))
                    return
                body = upload.spool.contents()
        self.kind, self.tag = sizer.find_tag(request, body, length)
        self._enqueue(now)

    async def _size_up_from_disk(self, upload: Upload) -> None:
        sizer, request = self._proxy.sizer, self.request
        try:
            try:
                self.kind, self.tag = await upload.spool.examine(
                    lambda body: sizer.find_tag(request, body, len(body))
                )
            finally:
                self._awaited = None
            self._enqueue(self._proxy.clock())
        except Refusal as refusal:
            self.refuse(refusal)

    def _enqueue(self, now: float) -> None:
        proxy = self._proxy
        self.size = proxy.sizer.seconds(self.kind, self.tag)
        proxy.admit(self)
        proxy.learning.arrived(self, now)
        proxy.retry_budget.earn()
        self.queued_at = now
        self.deadline = now + proxy.config.timeouts.queue
        proxy.pool.submit(self, now)
        if self.client is not None and self.client.half_closed:
            self.client_half_closed()

    async def _connect(self, backend: Backend) -> None:
        proxy = self._proxy
        timeouts = proxy.config.timeouts

        def make() -> Upstream:
            tls = TlsSession(proxy.backend_tls, backend.hostname) if backend.secure else None
            return Upstream(proxy.buffers, proxy.outbox, tls)

        try:
            upstream = await backend.connections.open(make, timeouts.connect, timeouts.keepalive)
        except OSError as error:
            self._awaited = None
            self._connect_failed(backend, error)
            return
        self._awaited = None
        if upstream.transport.is_closing():
            self._connect_failed(backend, ConnectionResetError("it closed the connection at once"))
        else:
            self._write_request(backend, upstream, proxy.clock())

    def _write_request(self, backend: Backend, upstream: Upstream, now: float) -> None:
        config = self._proxy.config
        self.upstream, upstream.listener = upstream, self
        name = backend.name_field if config.backend_header else b""
        self.relay = Relay(self.request, name, config.limits.head_bytes)
        self.sent_at = self.client_at = self.backend_at = now
        head = self._origin.forward(self.request, backend.authority)
        if self.upload is None:
            upstream.write(head)
            self.deadline = now + min(config.timeouts.reply, config.timeouts.keepalive)
        else:
            self.upload.start(upstream, head)
            self._flow()

    def _connect_failed(self, backend: Backend, error: OSError) -> None:
        pool = self._proxy.pool
        if error.errno in (errno.EMFILE, errno.ENFILE, errno.EADDRNOTAVAIL):
            self.refuse(Refusal(503, "out_of_sockets", f"the proxy cannot open a socket: {error.strerror}"))
            return
        reason = (
            "timed out (timeouts.connect)" if isinstance(error, TimeoutError) else error.strerror or error
        )
        pool.report_unreachable(backend, f"cannot connect: {reason}")
        self.failed_connects += 1
        if retries.may_reconnect(self, self._proxy):
            self._try_again()
        else:
            status = 504 if isinstance(error, TimeoutError) else 502
            self.refuse(Refusal(status, "connect_failed", f"cannot connect to a backend: {reason}"))

    def _backend_broke(self) -> None:
        assert self.backend is not None and self.relay is not None
        detail = "the backend closed the connection before its reply ended"
        self._proxy.pool.report_broken(self.backend, detail)
        if not self.relay.status and retries.may_replay(self, self._proxy):
            self.retries += 1
            self._try_again()
        else:
            self.refuse(Refusal(502, "backend_closed", detail))

    def _try_again(self) -> None:
        proxy, now = self._proxy, self._proxy.clock()
        proxy.counts["retry"] += 1
        self._let_go(now)
        self.relay = self.sent_at = None
        if self.tunnel:
            self.backend = proxy.least_busy_backend()
            self.send(now)
        else:
            self.queued_at = now  # the time that it ran was not spent waiting
            proxy.pool.submit(self, now)
        self._flow()

    def _flow(self) -> None:
        """Back-pressure: read from each side only while the other keeps up."""
        if self.upstream is not None:
            self.upstream.read(self.client is None or not self.client.congested)
        if self.client is not None:
            self.client.update_reading()
        self._arm()

    def _arm(self) -> None:
        self.deadline = 0.0  # `expire` works out the real one at the next tick, off the busy path
