"""The pace of an exchange: back-pressure between its two sides, and the time-outs that it is under."""

from collections.abc import Iterator

from cardlb_service.forwarding import deadlines
from cardlb_service.forwarding.context import Client, Context
from cardlb_service.forwarding.phases import MOVES, READING, RELAYING, RUNNING, WAITING, Phase
from cardlb_service.forwarding.upload import PROGRESS_BYTES, Upload
from cardlb_service.forwarding.upstream import Upstream
from cardlb_service.pool.pool import Pool


class Flow:
    """The base of Exchange, which sets these fields itself to save a call for each request."""

    __slots__ = (
        "_backend_at",
        "_client_at",
        "_context",
        "_due",
        "_left_at",
        "_pool",
        "_progress_bytes_due",
        "_queued_at",
        "client",
        "deadline",
        "phase",
        "tunnel",
        "upload",
        "upstream",
        "wants_input",
    )  # fmt: skip

    _context: Context
    _pool: Pool
    phase: Phase
    client: Client | None  # until it leaves
    upload: Upload | None
    upstream: Upstream | None  # the attempt's
    wants_input: bool
    tunnel: bool
    deadline: float  # when `expire` is next called
    _due: float  # when its reply must have ended
    # The moments from which the time-outs count: mostly the last progress on each side.
    _queued_at: float
    _client_at: float
    _backend_at: float
    _left_at: float
    _progress_bytes_due: int  # a congested client has made progress once it has been delivered this many

    @property
    def input_blocked(self) -> bool:
        if not self.wants_input:
            return False
        return bool((self.upload and self.upload.blocked) or (self.upstream and self.upstream.lagging))

    def client_congested(self) -> None:
        self._client_at = self._backend_at = self._context.clock()
        if self.client is not None and self.client.congested:
            self._progress_bytes_due = self.client.delivered() + PROGRESS_BYTES
        self._flow()

    def backend_congested(self) -> None:
        self._client_at = self._backend_at = self._context.clock()
        if self.upload is not None and self.upstream is not None and not self.upstream.lagging:
            self.upload.send_on(self.upstream)
        self._flow()

    def _enter(self, phase: Phase) -> None:
        assert phase in MOVES[self.phase], (self.phase, phase)
        self.phase = phase

    def _flow(self) -> None:
        """Back-pressure: read from each side only while the other keeps up."""
        if self.upstream is not None:
            self.upstream.read(self.client is None or not self.client.congested)
        if self.client is not None:
            self.client.update_reading()
        self.deadline = 0.0  # `expire` works out the real one at the next tick, off the busy path

    def _next_timeout(self) -> tuple[float, deadlines.Timeout]:
        client = self.client
        if client is not None and client.congested and client.delivered() >= self._progress_bytes_due:
            self.client_congested()  # slow, but it is reading
        first = deadlines.earliest(self._timeouts(), self._pool.settings.timeouts)
        too_late = self._due < first[0] and self.phase in (READING, WAITING)  # a job that runs is let end
        return (self._due, deadlines.TOO_LATE) if too_late else first

    def _timeouts(self) -> Iterator[tuple[deadlines.Timeout, float]]:
        client, phase = self.client, self.phase
        awaits_body = self.wants_input and not self.tunnel and not self.input_blocked
        if awaits_body:
            yield deadlines.BODY, self._client_at
        if self.upload is not None and self.upload.spool.writing:
            yield deadlines.DISK, self._backend_at
        if phase is WAITING:
            yield deadlines.QUEUE, self._queued_at
            yield deadlines.NO_BACKEND, max(self._queued_at, self._pool.backends.none_since)
        if phase not in (RUNNING, RELAYING):
            return
        if client is not None and client.congested:
            yield deadlines.SEND, self._client_at
            return
        if not awaits_body:  # a backend that waits for a slow client is not at fault
            yield deadlines.REPLY, self._backend_at
        if phase is RELAYING and (client is None or client.half_closed):
            yield deadlines.ABANDONED, self._left_at if client is None else self._backend_at
