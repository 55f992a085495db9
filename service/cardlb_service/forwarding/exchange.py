"""One request, from its head to its last byte. Every path ends in `_finish`, once."""

import asyncio
import math

from cardlb.prediction.reading import Sample
from cardlb.warmth.marks import Marks
from cardlb_service.forwarding import deadlines, intake, marking, retries
from cardlb_service.forwarding.attempt import Attempt
from cardlb_service.forwarding.context import Client, Context
from cardlb_service.forwarding.flow import Flow
from cardlb_service.forwarding.merging.merge import merged_reply
from cardlb_service.forwarding.outcome import CLIENT_LEFT, Outcome
from cardlb_service.forwarding.phases import CONNECTING, DONE, MERGING, READING, RELAYING, RUNNING, WAITING
from cardlb_service.forwarding.retries import Failure
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.standby import NoneUsable
from cardlb_service.pool.ticket import Ticket
from cardlb_service.routing import keys
from cardlb_service.routing.router import Examined, Route
from cardlb_service.wire.body_fields import NO_FIELDS
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import Relay

_NO_BODY = Sample()


class Exchange(Flow):
    """It is a member of `live` until it is done."""

    # Slots make attributes quicker to read, which counts here.
    __slots__ = (
        "_cookie",
        "_failures",
        "_key",
        "_live",
        "_origin",
        "_repeatable",
        "_request",
        "_resume_at",
        "_route",
        "_task",
        "attempt",
        "received_at",
        "ticket",
    )  # fmt: skip

    def __init__(self, context: Context, live: set["Exchange"], client: Client, request: RequestHead) -> None:
        self._context, self._live, self._request, self._origin = context, live, request, client.origin
        self._pool = context.default_pool  # until it has been routed
        self._route: Route | None = None
        self._key: bytes | None = None  # for affinity
        self._repeatable = False  # it may safely run twice
        self._cookie = b""  # a field for the reply
        self.phase, self.client, self._progress_bytes_due = READING, client, 0
        self.upload = self.upstream = None
        self.ticket: Ticket | None = None
        self.attempt: Attempt | None = None
        self._task: asyncio.Task[None] | None = None  # it examines a body, or merges lists
        self._failures: tuple[Failure, ...] = ()  # those that led to another attempt
        self.wants_input = self.tunnel = False
        self._left_at = self._resume_at = self.deadline = math.inf
        self.received_at = self._queued_at = self._client_at = self._backend_at = context.clock()

    def begin(self) -> None:
        request = self._request
        self._live.add(self)
        try:
            if request.method == b"CONNECT":
                raise Refusal(501, "connect", "this is a reverse proxy, which does not serve CONNECT")
            has_body, router = bool(request.length or request.chunked), self._context.router
            if route := router.match(request, has_body):
                self._route, self._pool = route, route.pool
            if has_body:
                self._begin_upload(route)
            else:
                self._dispatch(router.examine(request, route, NO_FIELDS, request.length), self.received_at)
        except Refusal as refusal:
            self.refuse(refusal)

    # The client's side

    def client_data(self, data: bytes) -> bytes:
        """Take bytes of the body, or of a tunnel, and return those that follow."""
        now, upload, rest = self._context.clock(), self.upload, b""
        self._backend_at = now
        try:
            if upload is not None:
                data, rest = upload.feed(data)
                self.wants_input = not upload.done
                if upload.has_progressed():
                    self._client_at = now
            if self.upstream is not None:
                self.upstream.write(data)
            elif self.phase is READING and upload is not None and upload.ready:
                self._examine(now)
        except Refusal as refusal:
            self.refuse(refusal)
        else:
            self._flow()
        return rest

    def client_half_closed(self) -> None:
        # A request whose body is still being written to disk goes on, since a worker may be free for it.
        if self.wants_input or self.phase is WAITING:
            self._finish(CLIENT_LEFT)
        elif self._pool.settings.cancel and self.client is not None:  # a full close looks the same
            self.client.abort()
            self.client_left()
        else:
            self._flow()

    def client_left(self) -> None:
        self.client, self._left_at = None, self._context.clock()
        if self.upstream is None or self.wants_input or self.tunnel or self._pool.settings.cancel:
            self._finish(CLIENT_LEFT)
        else:
            self._flow()  # the worker is still busy, so its slot stays taken until the reply ends

    # The backend's side

    def connected(self, upstream: Upstream, now: float) -> None:
        assert self.attempt is not None
        self._enter(RUNNING)
        self.upstream, self._client_at, self._backend_at, self.deadline = upstream, now, now, 0.0
        own_host = self._pool.settings.host_header == "backend"
        head = self._origin.forward(self._request, self.attempt.backend.authority, own_host)
        if self.upload is None:
            upstream.write(head)
        else:
            self.upload.start(upstream, head)
            self._flow()

    def replied(self, relay: Relay, out: bytes) -> None:
        assert self.attempt is not None and self._route is not None
        status, backend, route = relay.status, self.attempt.backend, self._route
        began = self.phase is RUNNING and status
        if (
            began >= 400
            and status in self._pool.settings.retries.statuses
            and self._retry_refused(backend, status)
        ):
            return
        if route.remember:
            if began and relay.is_stream and self.ticket is not None:
                self.ticket.leaves_work = False  # a stream is the work itself, and no mere acknowledgement
            if route.learn_keys(relay, backend, self._key):
                route.affinity.when_shared(self.attempt.postpone(out))
                return
        if relay.done:
            # Only jobs count towards a backend's health: a cheap page may work while its jobs fail.
            if (status >= 400 or backend.watched) and self.ticket is not None:
                self._pool.backends.report_status(backend, status, self.ticket)
            self._finish(status, relay.keep_client, last_bytes=out)
            return
        if out and self.client is not None:
            self.client.write(out)
        self._backend_at = self._context.clock()
        if began:
            self._enter(RELAYING)
        if began == 101:
            self._open_tunnel()
        else:
            self._flow()

    def _open_tunnel(self) -> None:
        """The backend has accepted the WebSocket, so this is no job, and its slot is given back."""
        self.tunnel = self.wants_input = True
        if (ticket := self.ticket) is not None:
            self.ticket = None
            self._pool.release(ticket, self._context.clock())
        if self.client is None or self.client.half_closed:
            self._finish(CLIENT_LEFT)
        else:
            self.client.read_pipelined()
            self._flow()

    # Reading

    def _begin_upload(self, route: Route | None) -> None:
        request, context = self._request, self._context
        self.upload = intake.open_upload(context.router, context.buffers, request, route, self._disk_changed)
        self.wants_input = True
        expects = request.fields.get(b"expect", b"").lower() == b"100-continue"
        if expects and not request.http10 and self.client is not None:
            self.client.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self.deadline = 0.0

    def _disk_changed(self) -> None:
        upload = self.upload
        assert upload is not None
        try:
            if upload.spool.trouble:
                raise upload.spool.trouble
            if self.upstream is not None:
                upload.send_on(self.upstream)
            elif self.phase is READING and self._task is None and upload.ready:
                self._examine(self._context.clock())
        except Refusal as refusal:
            self.refuse(refusal)
        else:
            self._flow()

    def _examine(self, now: float) -> None:
        if found := intake.examine(self._context.router, self._request, self._route, self.upload):
            self._dispatch(found, now)
        else:
            self._task = asyncio.create_task(self._examine_in_thread())

    async def _examine_in_thread(self) -> None:
        assert self.upload is not None
        try:
            try:
                found = await intake.examine_in_thread(
                    self._context.router, self._request, self._route, self.upload
                )
            finally:
                self._task = None
            self._dispatch(found, self._context.clock())
        except Refusal as refusal:
            self.refuse(refusal)

    async def _mark_in_thread(self, found: Examined) -> None:
        assert self.upload is not None
        try:
            try:
                marks = await marking.read_in_thread(found[0].pool.marker, self._request, self.upload)
            finally:
                self._task = None
            self._dispatch(found, self._context.clock(), marks)
        except Refusal as refusal:
            self.refuse(refusal)

    # Waiting and connecting

    def leave_empty_pool(self) -> None:
        """After a reload, a job whose pool has lost all its backends is routed afresh."""
        if self.phase is WAITING and not self._pool.backends:
            now, since = self._context.clock(), self._queued_at
            self._release(now)
            self._enter(READING)
            self._route, self.ticket, self._resume_at = None, None, math.inf
            try:
                self._examine(now)
            except Refusal as refusal:
                self.refuse(refusal)
            self._queued_at, self.deadline = since, 0.0  # reloads must not prolong its wait

    def _dispatch(self, found: Examined, now: float, marks: Marks | None = None) -> None:
        route, self._key, (kind, tag) = found
        if route.generation != self._context.router.generation:  # the config was reloaded since it was routed
            self._route = None
            self._examine(now)
            return
        self._route, pool = route, route.pool
        marker = pool.marker if pool.marker.reads and route.slot and marks is None else None
        if marker and marking.needs_thread(marker, self._request, self.upload):
            self._task = asyncio.create_task(self._mark_in_thread(found))
            return
        self._pool, self._repeatable = pool, route.retry or self._request.method in retries.IDEMPOTENT
        if self.upload is not None:
            self.upload.join(pool.settings.limits, pool.share)
        if self._key is None and route.key_source == "cookie":
            self._key, self._cookie = keys.new_cookie(self._origin.secure)
        if route.slot:
            size = pool.sizer.seconds(kind, tag)
            ticket = self.ticket = Ticket(size, self._send, kind, tag, self._request, self._origin)
            ticket.priority_class, ticket.shed = route.priority, self.refuse
            if route.remember or (self._request.connection and self._request.is_websocket):
                ticket.leaves_work = True
            sample = self.upload.take_sample() if self.upload else _NO_BODY
            ticket.marks = marking.read(marker, self._request, self.upload, sample) if marker else marks
            if pool.sizer.reads:
                pool.predict(ticket, self._request, sample)
            if self.wants_input or (self.client is not None and self.client.half_closed):
                pool.admission.admit_unfinished(ticket)
            else:
                pool.admit(ticket.size, ticket.priority_class)
        if self._key and route.affinity.shared:
            self._enter(WAITING)
            self._queued_at = now
            route.affinity.look_up(self._key, self._request, route.slot, lambda: self._looked_up(route))
        else:
            self._seek_backend(route, now)
        if self.client is not None and self.client.half_closed:
            self.client_half_closed()

    def _looked_up(self, route: Route) -> None:
        if self.phase is WAITING and self._route is route:
            self._resume()

    def _seek_backend(self, route: Route, now: float) -> None:
        pool, ticket, key = route.pool, self.ticket, self._key
        try:
            if ticket is None:
                if route.merge:
                    self._enter(MERGING)
                    self._task = asyncio.create_task(self._merge())
                    return
                self._send(route.affinity.backend_for(key, self._request) if key else pool.least_busy(), now)
                return
            if key:
                route.affinity.pin(ticket, key, self._resume)
        except NoneUsable as cause:
            pool.stand_by(cause, self._resume, self.refuse)
            ticket = None
        self._enter(WAITING)
        self._queued_at, self.deadline = now, now + pool.recheck_seconds
        if ticket is not None:
            pool.submit(ticket, now)
            if (preconnector := self._context.dialer.preconnector).busy:
                preconnector.prepare(pool, now)

    async def _merge(self) -> None:
        try:
            reply = await merged_reply(self._context, self._request, self._origin)
        except Refusal as refusal:
            self.refuse(refusal)
        else:
            relay = Relay(self._request, b"", len(reply), self._may_keep_client)
            out = relay.feed(reply)
            self._finish(relay.status, relay.keep_client, last_bytes=out)

    def _resume(self) -> None:
        assert self._route is not None
        self._resume_at = math.inf
        try:
            self._seek_backend(self._route, self._context.clock())
        except Refusal as refusal:
            self.refuse(refusal)

    def _send(self, backend: Backend, now: float) -> None:
        assert self._route is not None
        pool, route, settings = self._pool, self._route, self._pool.settings
        keyed = self.ticket if self._key and self.phase is WAITING else None
        if keyed is not None and not route.affinity.may_start(keyed, backend):
            return
        added = backend.name_field + self._cookie if settings.backend_header else self._cookie
        search = keys.ReplySearch(route.remember) if route.remember else None
        relay = Relay(self._request, added, settings.limits.head_bytes, self._may_keep_client, search)
        self.attempt = Attempt(self, self._context.dialer, pool, backend, relay)
        repeatable = self._repeatable and settings.retries.attempts > 0
        if not self.attempt.start(now, repeatable and (self.upload is None or self.upload.done)):
            self._enter(CONNECTING)
            self.deadline = math.inf

    def _may_keep_client(self) -> bool:
        return not (self.wants_input or self._context.draining)

    # Failures

    def expire(self, now: float) -> None:
        if self._resume_at <= now:
            self._resume()
            return
        attempt, timeouts = self.attempt, self._pool.settings.timeouts
        self.deadline, timeout = self._next_timeout()
        if self.deadline <= now:
            refusal = deadlines.answer(timeout, self._pool)
            if refusal.status == 504 and attempt is not None and not self.tunnel:
                attempt.report_broken(refusal.detail)
            self.refuse(refusal)
        elif attempt is not None:
            self.deadline = min(self.deadline, now + timeouts.keepalive / 6)
            if now - self._backend_at >= timeouts.keepalive / 2:
                attempt.check_alive()
        elif self.phase is WAITING:
            self.deadline = min(self.deadline, self._resume_at, now + self._pool.recheck_seconds)

    def failed(self, failure: Failure, refusal: Refusal) -> None:
        assert self._route is not None and self.attempt is not None
        if failure is Failure.MAY_HAVE_RUN and self.ticket is not None:
            self.ticket.failed = True
        if not self._may_retry(failure):
            self.refuse(refusal)
            return
        if failure is Failure.STALE:  # it keeps its slot
            attempt, self.upstream, now = self.attempt, None, self._context.clock()
            self._pool.counts["retry"] += 1
            attempt.close(now, sent_all=False)
            self._send(attempt.backend, now)
            return
        if failure is Failure.MAY_HAVE_RUN and self._route.retry:  # it may be restarting, and drop more
            self._pool.backends.hold(self.attempt.backend)
        self._retry(failure)

    def _retry_refused(self, backend: Backend, status: int) -> bool:
        """Before any of the reply has gone to the client."""
        assert self._route is not None
        ticket = self.ticket
        movable = ticket is not None and ticket.pin is None
        if not self._may_retry(
            Failure.REFUSED_BY_OUTLIER if movable and backend.on_trial else Failure.REFUSED
        ):
            return False
        if ticket is not None:
            self._pool.backends.report_status(backend, status, ticket)
            self._route.affinity.unbind_new(ticket)
        self._retry(Failure.REFUSED_BY_OUTLIER if movable and not backend.usable else Failure.REFUSED)
        return True

    def _may_retry(self, failure: Failure) -> bool:
        client, phase = self.client, self.phase
        if client is None or phase is RELAYING or (client.half_closed and phase is RUNNING):
            return False
        age, kept = self._context.clock() - self.received_at, self.upload is None or self.upload.replayable
        return kept and retries.allowed(self._pool, failure, self._failures, self._repeatable, age)

    def _retry(self, failure: Failure) -> None:
        now = self._queued_at = self._context.clock()
        self._failures += (failure,)
        self._pool.counts["retry"] += 1
        self._release(now)
        if self.ticket is not None:
            self.ticket.repeated = True
        if pause := retries.pause_seconds(self._failures):
            self._enter(WAITING)
            self._resume_at = now + pause
        else:
            self._resume()
        self._flow()

    # Endings

    def refuse(self, refusal: Refusal) -> None:
        """Answer with an error or, if a reply has begun, cut the client off."""
        client, request = self.client, self._request
        self._pool.counts[refusal.cause] += 1
        body_read = self.upload.done if self.upload else not (request.length or request.chunked)
        keep_alive = request.keep_alive and body_read and not self._context.draining
        if client is not None and self.phase is RELAYING:
            self.client = None
            client.abort()
        elif client is not None:
            client.write(refusal.render(with_body=request.method != b"HEAD", keep_alive=keep_alive))
        self._finish(refusal.status, keep_alive, refusal.cause)

    def _finish(
        self, status: int, keep_alive: bool = False, error: str | None = None, last_bytes: bytes = b""
    ) -> None:
        context, client, ticket = self._context, self.client, self.ticket
        now, backend = context.clock(), self.attempt and self.attempt.backend
        self._enter(DONE)
        self._live.remove(self)
        if ticket is not None and (status == 202 or ticket.leaves_work):
            self._pool.accepting_routes.note(ticket, status)
        self._release(
            now, served=status < 400
        )  # first, since a worker stands idle until its next job is sent
        if self.upload is not None:
            self.upload.close()
        self.client = self.upload = self.ticket = None
        self.wants_input = False
        if client is not None:
            if last_bytes:
                client.write(last_bytes)
            client.end_exchange(keep_alive, now)
        request = self._request if context.config.request_log else None
        tag, size, started_at = (ticket.tag, ticket.size, ticket.started_at) if ticket else (None, 0.0, None)
        tries = len(self._failures) - self._failures.count(Failure.NOT_SENT) if self._failures else 0
        values = (
            self._pool.name, request, backend, status, error, tag, size, tries,
            self.received_at, started_at, now,
        )  # fmt: skip
        context.outcomes.append(tuple.__new__(Outcome, values))  # at half the cost of Outcome(...)

    def _release(self, now: float, served: bool = False) -> None:
        """Give back the connection and the slot."""
        if self._task is not None:
            self._task.cancel()
        if self.attempt is not None:
            self.attempt.close(now, self.upload is None or self.upload.sent_all)
        elif self._pool.standby:
            self._pool.standby.pop(self._resume, None)
        self.attempt = self.upstream = self._task = None
        if self.ticket is not None:
            if self._key and self._route is not None:
                self._route.affinity.forget(self.ticket)
            self._pool.release(self.ticket, now, served)
