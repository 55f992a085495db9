"""One request, from its head to its last byte. Every path ends in `_finish`, once."""

import asyncio
import math
from collections.abc import Awaitable, Callable
from functools import partial

from cardlb.warmth.marks import Marks
from cardlb_service.forwarding import answers, deadlines, intake, marking, retries, tickets
from cardlb_service.forwarding.attempt import Attempt
from cardlb_service.forwarding.context import Client, Context
from cardlb_service.forwarding.flow import Flow
from cardlb_service.forwarding.heartbeat import Heartbeat
from cardlb_service.forwarding.merging.merge import merged_reply
from cardlb_service.forwarding.outcome import CLIENT_LEFT, Outcome, logged
from cardlb_service.forwarding.phases import CONNECTING, DONE, MERGING, READING, RELAYING, RUNNING, WAITING
from cardlb_service.forwarding.retries import Failure
from cardlb_service.forwarding.tasks import handover, reading
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.standby import NoneUsable
from cardlb_service.pool.ticket import Ticket
from cardlb_service.routing import callers, keys
from cardlb_service.routing.router import Examined, Route
from cardlb_service.wire import events, time_fields
from cardlb_service.wire.body_fields import NO_FIELDS
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import Relay, Tap
from cardlb_service.wire.time_fields import ENVOY_TIMEOUT, JOB_TIMEOUT


class Exchange(Flow):
    """It is a member of `live` until it is done."""

    # Slots make attributes quicker to read, which counts here.
    __slots__ = (
        "_client_due", "_cookie", "_failures", "_heartbeat", "_key", "_live", "_origin", "_repeatable",
        "_request", "_resume_at", "_route", "_task", "attempt", "received_at", "ticket",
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
        self._heartbeat: Heartbeat | None = None
        self._task: asyncio.Task[None] | None = None  # it examines a body, or merges lists
        self._failures: tuple[Failure, ...] = ()  # those that led to another attempt
        self.wants_input = self.tunnel = False
        self._left_at = self._resume_at = self._due = self._client_due = self.deadline = math.inf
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
            if JOB_TIMEOUT in request.fields or ENVOY_TIMEOUT in request.fields:
                self._client_due = self.received_at + time_fields.timeout_seconds(request)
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
        self._tell_of_leaving()  # most likely it has
        if self.tunnel:
            self._close_tunnel()
        # A request whose body is still being written to disk goes on, since a worker may be free for it.
        elif self.wants_input or self.phase is WAITING:
            self._finish(CLIENT_LEFT)
        elif self._pool.settings.cancel and self.client is not None:  # a full close looks the same
            self.client.abort()
            self.client_left()
        else:
            self._flow()

    def client_left(self) -> None:
        self.client, self._left_at = None, self._context.clock()
        self._tell_of_leaving()
        if self.tunnel:
            self._close_tunnel()
        elif self.upstream is None or self.wants_input or self._pool.settings.cancel:
            self._finish(CLIENT_LEFT)
        else:
            self._flow()  # the worker is still busy, so its slot stays taken until the reply ends

    def _tell_of_leaving(self) -> None:
        """Only a client that was waiting for its reply shows how long clients wait."""
        if self.ticket is not None and not self.wants_input and self.phase is not RELAYING:
            self._pool.in_time.client_left(self.ticket, self._context.clock())

    # The backend's side

    def connected(self, upstream: Upstream, now: float) -> None:
        assert self.attempt is not None
        self._enter(RUNNING)
        self.upstream, self._client_at, self._backend_at, self.deadline = upstream, now, now, 0.0
        own_host = self._pool.settings.host_header == "backend"
        head = self._origin.forward(self._request, self.attempt.backend.authority, own_host)
        if self._client_due < math.inf:
            head = time_fields.with_timeouts_less(head, self._request, now - self.received_at)
        if self._heartbeat is not None:
            head = events.asking_for_no_coding(head)
        if self.upload is None:
            upstream.write(head)
        else:
            self.upload.start(upstream, head)
            self._flow()

    def replied(self, relay: Relay, out: bytes) -> None:
        assert self.attempt is not None and self._route is not None
        status, backend, route = relay.status, self.attempt.backend, self._route
        began = self.phase is RUNNING and status
        if began >= 400 and self._retry_refused(backend, relay):
            return
        if route.remember:
            if began and relay.is_stream and self.ticket is not None:
                self.ticket.leaves_work = False  # a stream is the work itself, and no mere acknowledgement
            if route.learn_keys(relay, backend, self._key, self.ticket):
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
        """The backend has accepted the WebSocket. Unless that is the job, its slot is given back."""
        self.tunnel = self.wants_input = True
        if (ticket := self.ticket) is not None and not ticket.lasts:
            self.ticket = None
            self._pool.release(ticket, self._context.clock())
        if self.client is None or self.client.half_closed:
            self._close_tunnel()
        else:
            self.client.read_pipelined()
            self._flow()

    def _close_tunnel(self) -> None:
        """Its client has gone. A job keeps its slot until the worker has closed too, and so is free."""
        if self.ticket is None or self.upstream is None:
            self._finish(CLIENT_LEFT)
            return
        client, self.client, self.wants_input, self._left_at = self.client, None, False, self._context.clock()
        if client is not None:
            client.end_exchange(False, self._left_at)
        self.upstream.end_sending()
        self._flow()

    # Reading

    def _begin_upload(self, route: Route | None) -> None:
        request, context = self._request, self._context
        self.upload = intake.open_upload(context, request, self._origin, route, self._disk_changed)
        self._due = min(self._client_due, self.received_at + route.deadline) if route else self._client_due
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
        router, request, route, upload = self._context.router, self._request, self._route, self.upload
        if found := intake.examine(router, request, route, upload):
            self._dispatch(found, now)
        else:
            assert upload is not None
            self._dispatch_after(partial(intake.examine_in_thread, router, request, route, upload))

    def _dispatch_after(self, read: Callable[[], Awaitable[tuple[Examined, Marks | None]]]) -> None:
        async def run() -> None:
            try:
                found, marks = await read()
                self._task = None
                self._dispatch(found, self._context.clock(), marks)
            except Refusal as refusal:
                self.refuse(refusal)

        self._task = asyncio.create_task(run())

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
        route, self._key, _, tenant, beats = found
        context, request, upload, pool = self._context, self._request, self.upload, route.pool
        if route.generation != context.router.generation:  # the config was reloaded since it was routed
            self._route = None
            self._examine(now)
            return
        self._route, self._due = route, min(self._client_due, self.received_at + route.deadline)
        if upload and pool.marker.reads and marks is None and marking.needs_thread(route, request, upload):
            self._dispatch_after(partial(marking.read_in_thread, found, request, upload))
            return
        self._pool, self._repeatable = pool, route.retry or request.method in retries.IDEMPOTENT
        if upload is not None:
            upload.join(pool.settings.limits, pool.share)
        if route.key_source or route.tenant_source:
            trusted = context.config.trusted_proxies
            self._key, tenant, self._cookie = callers.identify(
                found, request, self._origin, trusted, self._cookie
            )
        if beats and route.heartbeat and self._heartbeat is None:
            self._heartbeat = Heartbeat(context, self, request, route.heartbeat, self._cookie)
        if route.slot:
            ticket = self.ticket = tickets.make(found, request, self._origin, upload, marks, self._send)
            ticket.tenant, ticket.due, ticket.shed = tenant, self._due, self.refuse
            if self.wants_input or (self.client is not None and self.client.half_closed):
                pool.admission.admit_unfinished(ticket)
            else:
                pool.admit(ticket)
        if self._key and route.affinity.shared:
            self._enter(WAITING)
            self._queued_at, self.deadline = now, 0.0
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
        self._queued_at, self.deadline = now, min(now + pool.recheck_seconds, self._due)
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
            make_relay = Relay if self._heartbeat is None else self._heartbeat.relay  # from before a reload
            relay = make_relay(self._request, b"", len(reply), self._may_keep_client, None)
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
        tap: Tap | None = keys.ReplySearch(route.remember) if route.remember else None
        if tap is None and pool.tasks.count:
            tap = reading.for_client(pool, backend, self._request, self._origin)
        make_relay = Relay if self._heartbeat is None else self._heartbeat.relay
        relay = make_relay(self._request, added, settings.limits.head_bytes, self._may_keep_client, tap)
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

    def _retry_refused(self, backend: Backend, relay: Relay) -> bool:
        """For any error reply, before any of it has gone to the client."""
        assert self._route is not None
        pool, ticket, status = self._pool, self.ticket, relay.status
        pause = retries.obey(pool, backend, relay, ticket)
        listed = status in pool.settings.retries.statuses
        if not (listed and self._may_retry(retries.refused_by(backend, ticket))):
            return False
        if ticket is not None:
            pool.backends.report_status(backend, status, ticket)
            self._route.affinity.unbind_new(ticket)
        moves = ticket is not None and ticket.pin is None and not backend.usable
        self._retry(Failure.REFUSED_BY_OUTLIER if moves else Failure.REFUSED, pause)
        return True

    def _may_retry(self, failure: Failure) -> bool:
        client, phase = self.client, self.phase
        if client is None or phase is RELAYING or (client.half_closed and phase is RUNNING):
            return False
        if self.ticket is not None and self.ticket.task_id:  # its worker has it
            return False
        age, kept = self._context.clock() - self.received_at, self.upload is None or self.upload.replayable
        return kept and retries.allowed(self._pool, failure, self._failures, self._repeatable, age)

    def _retry(self, failure: Failure, least_pause: float = 0.0) -> None:
        now = self._queued_at = self._context.clock()
        self._failures += (failure,)
        self._pool.counts["retry"] += 1
        self._release(now)
        if self.ticket is not None:
            self.ticket.repeated = True
        if pause := max(retries.pause_seconds(self._failures), least_pause):
            self._enter(WAITING)
            self._resume_at = now + pause
        else:
            self._resume()
        self._flow()

    # Endings

    def refuse(self, refusal: Refusal) -> None:
        """Answer with an error or, if a reply has begun, cut the client off."""
        if self.phase is DONE:  # the end of one job may shed another, which its caller had listed too
            return
        client, request, pool = self.client, self._request, self._pool
        pool.counts[refusal.cause] += 1
        body_read = self.upload.done if self.upload else not (request.length or request.chunked)
        keep_alive = request.keep_alive and body_read and not self._context.draining
        if client is not None and self._heartbeat is not None and (stream := self._heartbeat.stream).begun:
            client.write(answers.as_last_event(refusal, pool, stream))
            keep_alive = stream.keep_client
        elif client is not None and self.phase is RELAYING:
            self.client = None
            client.abort()
        elif client is not None:
            client.write(answers.as_reply(refusal, self._context, pool, request, keep_alive))
        self._finish(refusal.status, keep_alive, refusal.cause)

    def _finish(
        self, status: int, keep_alive: bool = False, error: str | None = None, last_bytes: bytes = b""
    ) -> None:
        context, client, ticket = self._context, self.client, self.ticket
        now, backend = context.clock(), self.attempt and self.attempt.backend
        self._enter(DONE)
        self._live.remove(self)
        if ticket is not None and (status == 202 or ticket.leaves_work) and not ticket.lasts:
            self._pool.accepting_routes.note(ticket, status)
        self._release(now, status < 400)  # first, since a worker stands idle until its next job is sent
        if self._heartbeat is not None:
            (status, error), self._heartbeat = self._heartbeat.stop(self._pool, status, error), None
        if self.upload is not None:
            self.upload.close()
        self.client = self.upload = self.ticket = None
        self.wants_input = False
        if client is not None:
            if last_bytes:
                client.write(last_bytes)
            client.end_exchange(keep_alive, now)
        request = context.config.request_log and logged(self._request, self._route, context.router.pools)
        tag, size, started_at = (ticket.tag, ticket.size, ticket.started_at) if ticket else (None, 0.0, None)
        tries = len(self._failures) - self._failures.count(Failure.NOT_SENT) if self._failures else 0
        values = (
            self._pool.name, request, backend, status, error, tag, size, tries,
            self.received_at, started_at, now,
        )  # fmt: skip
        outcome = tuple.__new__(Outcome, values)  # at half the cost of Outcome(...)
        if ticket is not None and ticket.task_id and self._route is not None and self._route.task:
            outcome = outcome._replace(started_at=None)
            handover.hand_over(context, self._pool, ticket, self._route.task, outcome)
        context.outcomes.append(outcome)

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
            if not self.ticket.task_id:
                self._pool.release(self.ticket, now, served)
