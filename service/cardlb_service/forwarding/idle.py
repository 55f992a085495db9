"""One backend's idle connections, and which of them a request may trust. It has no clock.

A server may close a connection just after a reply without having said so. A request that is sent in that
moment is lost, and nothing shows whether it ran. So one that must not run twice takes only a connection that
has stayed open for a while, and otherwise gets a new one.

Some servers give each connection a thread, and would not accept the new one while the idle ones stay open.
So a new connection beside idle ones is an experiment: if its reply is late, one of them is closed for it.
"""

import math
from typing import NamedTuple

from cardlb_service.forwarding.upstream import Upstream

# The long rest holds until so many connections have outlasted it: at first, and after one was closed.
LONG_REST_SECONDS, _SHORT_REST_SECONDS = 1.0, 0.05
_SURVIVORS_AT_FIRST, _SURVIVORS_AFTER_A_CLOSE = 4, 40
_LIGHT_GAP_SECONDS = 0.1  # with requests further apart than this, a plain connection for each costs nothing
_EXPERIMENT_SECONDS = 0.05
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 64.0  # after an experiment has failed


class _Experiment(NamedTuple):
    fails_at: float
    is_new_ground: bool  # the backend has never served so many connections


class IdleConnections:
    """It is also their listener, and so hears when the backend closes one."""

    def __init__(self) -> None:
        self._idle: list[tuple[float, float, Upstream]] = []  # since and until when; the oldest is first
        self._survivors_needed = _SURVIVORS_AT_FIRST
        self._asked_at, self._usual_gap = -math.inf, 0.0  # of the requests that need a rested one
        self._experiments: dict[object, _Experiment] = {}  # by the attempt that makes it
        self._most_served = 0  # connections that it is known to serve at once
        self._to_close = 0  # connections, as soon as they are idle
        self._pause_seconds, self._paused_until = _FIRST_PAUSE_SECONDS, -math.inf

    def __len__(self) -> int:
        return len(self._idle)

    @property
    def settled(self) -> bool:
        """Nothing is left for `expire` to do."""
        return not (self._idle or self._experiments)

    def keep(self, upstream: Upstream, now: float, until: float) -> None:
        upstream.listener = self
        self._idle.append((now, until, upstream))
        if len(self._idle) > self._most_served:
            self._most_served = sum(not entry[2].closing for entry in self._idle)
        if self._to_close:
            self._close_newest(0)

    def take_newest(self, now: float) -> Upstream | None:
        while self._idle:
            _, until, upstream = self._idle.pop()
            if now < until and not upstream.transport.is_closing():
                return upstream
            upstream.close()
        return None

    def take_rested(self, now: float, costly: bool = False) -> Upstream | None:
        """The oldest, if it has rested. With TLS, a new one is `costly`."""
        self._usual_gap += (min(now - self._asked_at, 1.0) - self._usual_gap) / 16
        self._asked_at = now
        pays = costly or self._usual_gap < _LIGHT_GAP_SECONDS
        rest = _SHORT_REST_SECONDS if self._trusted and pays else LONG_REST_SECONDS
        while self._idle and self._idle[0][0] <= now - rest:
            since, until, upstream = self._idle.pop(0)
            self._survivors_needed -= now - since >= LONG_REST_SECONDS and not upstream.closing
            if now < until and not upstream.closing:
                return upstream
            upstream.close()
        return None

    def make_room(self, attempt: object, requests: int, may_grow: bool, now: float) -> None:
        """For an attempt that has passed over the idle connections. `requests` are open, with this one."""
        # Unless they are going to be used, only a few stay, to show whether the backend closes them.
        wanted = len(self._idle) <= requests or (self._trusted and self._usual_gap < _LIGHT_GAP_SECONDS)
        is_new_ground = len(self._idle) + requests > self._most_served
        if may_grow and wanted and not (is_new_ground and now < self._paused_until):
            seconds = _EXPERIMENT_SECONDS if is_new_ground else LONG_REST_SECONDS
            self._experiments[attempt] = _Experiment(now + seconds, is_new_ground)
        else:
            self._call_off_experiments()
            self._close_newest(1)

    def ended(self, attempt: object) -> None:
        if (experiment := self._experiments.pop(attempt, None)) and experiment.is_new_ground:
            self._pause_seconds = _FIRST_PAUSE_SECONDS

    def expire(self, now: float) -> None:
        if self._experiments and (failed_at := min(self._experiments.values()).fails_at) <= now:
            self._paused_until = failed_at + self._pause_seconds
            self._pause_seconds = min(4 * self._pause_seconds, _LONGEST_PAUSE_SECONDS)
            self._call_off_experiments()
        while self._idle and self._idle[0][1] <= now:
            upstream = self._idle.pop(0)[2]
            self._survivors_needed -= not upstream.closing
            upstream.close(flush=True)

    def drop(self) -> None:
        """The backend has failed a request, and may be another process by now."""
        self._survivors_needed, self._most_served = _SURVIVORS_AFTER_A_CLOSE, 0
        while self._idle:
            self._idle.pop()[2].close()

    def backend_data(self, data: bytes) -> None:
        """Bytes that nobody asked for would pass for the next reply."""
        self.drop()

    def backend_closed(self, clean: bool) -> None:
        self._survivors_needed = _SURVIVORS_AFTER_A_CLOSE

    def backend_congested(self) -> None:
        pass

    @property
    def _trusted(self) -> bool:
        return self._survivors_needed <= 0

    def _call_off_experiments(self) -> None:
        self._close_newest(len(self._experiments))
        self._experiments.clear()

    def _close_newest(self, count: int) -> None:
        self._to_close += count
        while self._to_close and self._idle:
            self._to_close -= 1
            self._idle.pop()[2].close(flush=True)
