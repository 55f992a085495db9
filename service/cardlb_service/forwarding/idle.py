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

# A connection must have been idle for the long rest until the backend is trusted, and then for the short one.
# Each connection that stays open through the long rest is one proof, and trust takes this many.
LONG_REST_SECONDS, _SHORT_REST_SECONDS = 1.0, 0.05
_PROOFS_AT_FIRST, _PROOFS_AFTER_A_CLOSE = 4, 40
_LIGHT_GAP_SECONDS = 0.1  # with requests further apart than this, a new connection for each is cheap
_EXPERIMENT_SECONDS = 0.05
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.25, 64.0  # after an experiment has failed


class _Experiment(NamedTuple):
    fails_at: float
    exceeds_known: bool  # it makes more connections than the backend is known to serve at once


class IdleConnections:
    """It listens to each idle connection, and so hears when the backend closes one."""

    def __init__(self) -> None:
        self._idle: list[tuple[float, float, Upstream]] = []  # since and until when; the oldest is first
        self._proofs_needed = _PROOFS_AT_FIRST
        self._asked_at, self._usual_gap = -math.inf, 0.0  # of the requests that need a rested one
        self._experiments: dict[object, _Experiment] = {}  # by the attempt that makes it
        self._most_served = 0  # connections that it is known to serve at once
        self._to_close = 0  # how many connections must be closed as soon as they are idle
        self._pause_seconds, self._paused_until = _FIRST_PAUSE_SECONDS, -math.inf

    def __len__(self) -> int:
        return len(self._idle)

    @property
    def is_empty(self) -> bool:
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
            self._proofs_needed -= now - since >= LONG_REST_SECONDS and not upstream.closing
            if now < until and not upstream.closing:
                return upstream
            upstream.close()
        return None

    def make_room(self, attempt: object, requests: int, may_grow: bool, now: float) -> None:
        """An attempt opens a new connection beside the idle ones: start an experiment, or close one of them.

        `requests` is how many the backend has open, this one included.
        """
        # Unless they are going to be used, only a few stay, to show whether the backend closes them.
        wanted = len(self._idle) <= requests or (self._trusted and self._usual_gap < _LIGHT_GAP_SECONDS)
        exceeds_known = len(self._idle) + requests > self._most_served
        if may_grow and wanted and not (exceeds_known and now < self._paused_until):
            seconds = _EXPERIMENT_SECONDS if exceeds_known else LONG_REST_SECONDS
            self._experiments[attempt] = _Experiment(now + seconds, exceeds_known)
        else:
            self._cancel_experiments()
            self._close_newest(1)

    def ended(self, attempt: object) -> None:
        if (experiment := self._experiments.pop(attempt, None)) and experiment.exceeds_known:
            self._pause_seconds = _FIRST_PAUSE_SECONDS

    def expire(self, now: float) -> None:
        if self._experiments and (failed_at := min(self._experiments.values()).fails_at) <= now:
            self._paused_until = failed_at + self._pause_seconds
            self._pause_seconds = min(4 * self._pause_seconds, _LONGEST_PAUSE_SECONDS)
            self._cancel_experiments()
        while self._idle and self._idle[0][1] <= now:
            upstream = self._idle.pop(0)[2]
            self._proofs_needed -= not upstream.closing
            upstream.close(flush=True)

    def drop(self) -> None:
        """The backend has failed a request, and may be another process by now."""
        self._proofs_needed, self._most_served = _PROOFS_AFTER_A_CLOSE, 0
        while self._idle:
            self._idle.pop()[2].close()

    def backend_data(self, data: bytes) -> None:
        """Bytes on an idle connection would be taken for the next reply, so none of them is safe to use."""
        self.drop()

    def backend_closed(self, clean: bool) -> None:
        self._proofs_needed = _PROOFS_AFTER_A_CLOSE

    def backend_congested(self) -> None:
        pass

    @property
    def _trusted(self) -> bool:
        return self._proofs_needed <= 0

    def _cancel_experiments(self) -> None:
        self._close_newest(len(self._experiments))
        self._experiments.clear()

    def _close_newest(self, count: int) -> None:
        self._to_close += count
        while self._to_close and self._idle:
            self._to_close -= 1
            self._idle.pop()[2].close(flush=True)
