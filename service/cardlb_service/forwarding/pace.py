"""The pace of an exchange: back-pressure between its two edges, and the time-outs that it is under."""

import math
from collections.abc import Iterator

from cardlb_service.forwarding import deadlines
from cardlb_service.forwarding.edges import ClientEdge
from cardlb_service.forwarding.parts import Parts
from cardlb_service.forwarding.phases import READING, RELAYING, SENT, WAITING
from cardlb_service.forwarding.upload import PROGRESS_BYTES
from cardlb_service.wire.refusal import Refusal


def balance(parts: Parts) -> None:
    """Read from each edge only while the other keeps up."""
    client, attempt = parts.client, parts.attempt
    if attempt is not None:
        attempt.pause(client is not None and client.congested)
    if client is not None:
        client.pause(client.sending and _input_would_pile_up(parts))


def _input_would_pile_up(parts: Parts) -> bool:
    upload, attempt = parts.upload, parts.attempt
    return (upload is not None and upload.blocked) or (attempt is not None and attempt.congested)


class Pace:
    """The moments from which time-outs count. A plain request sets none, so they start as the class's."""

    _client_at = -math.inf  # its last progress
    _excused_at = -math.inf  # until then the backend, or the disk, may have been waiting for the client
    _left_at = math.inf
    _progress_bytes_due = 0  # a congested client has made progress once it has been delivered this many

    def restart(self, now: float) -> None:
        self._client_at = self._excused_at = now

    def client_sent(self, now: float, enough: bool) -> None:
        self._excused_at = now
        if enough:
            self._client_at = now

    def client_congestion_changed(self, client: ClientEdge | None, now: float) -> None:
        self.restart(now)
        if client is not None and client.congested:
            self._progress_bytes_due = client.delivered() + PROGRESS_BYTES

    def client_left(self, now: float) -> None:
        self._left_at = now

    def check(self, parts: Parts, now: float) -> float | Refusal:
        """Returns when to check next, or the answer to a time-out that has passed."""
        client, place, attempt = parts.client, parts.place, parts.attempt
        timeouts = place.pool.settings.timeouts
        if client is not None and client.congested and client.delivered() >= self._progress_bytes_due:
            self.client_congestion_changed(client, now)  # slow, but it is reading
        backend_at = max(self._excused_at, attempt.heard_at) if attempt else self._excused_at
        ends_at, timeout = deadlines.earliest(self._running(parts, backend_at), timeouts)
        if place.due < ends_at and parts.phase in (READING, WAITING):  # a job that runs is let end
            ends_at, timeout = place.due, deadlines.TOO_LATE
        if ends_at <= now:
            refusal = deadlines.answer(timeout, place.pool)
            if timeout is deadlines.REPLY and attempt is not None and not attempt.tunnel:
                attempt.report_broken(refusal.detail)
            return refusal
        if attempt is not None:
            if now - backend_at >= timeouts.keepalive / 2:
                attempt.check_alive()
            return min(ends_at, now + timeouts.keepalive / 6)
        if parts.phase is WAITING:
            return min(ends_at, place.resume_at, now + place.pool.recheck_seconds)
        return ends_at

    def _running(self, parts: Parts, backend_at: float) -> Iterator[tuple[deadlines.Timeout, float]]:
        client, place, phase = parts.client, parts.place, parts.phase
        awaits_body = (
            client is not None
            and client.sending
            and not (client.duplex and phase in SENT)
            and not _input_would_pile_up(parts)
        )
        if awaits_body:
            yield deadlines.BODY, self._client_at
        if parts.upload is not None and parts.upload.spool.writing:
            yield deadlines.DISK, backend_at
        if phase is WAITING:
            yield deadlines.QUEUE, place.queued_at
            yield deadlines.NO_BACKEND, max(place.queued_at, place.pool.backends.none_since)
        if phase not in SENT:
            return
        if client is not None and client.congested:
            yield deadlines.SEND, self._client_at
            return
        if not awaits_body:  # a backend that waits for a slow client is not at fault
            yield deadlines.REPLY, backend_at
        if phase is RELAYING and (client is None or client.may_have_left):
            yield deadlines.ABANDONED, self._left_at if client is None else backend_at
