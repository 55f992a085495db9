"""Backs off a backend that refuses or fails far more than its fellows, since it looks idle and draws jobs.

One that says for how long it will refuse is taken at its word.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.ticket import Ticket

log = logging.getLogger("cardlb")

_WINDOW = (1 << 64) - 1
_IN_A_ROW, _IN_THE_WINDOW = 5, 12
_FIRST_SECONDS, _LONGEST_SECONDS, _MEMORY_SECONDS = 1.0, 32.0, 60.0
LONGEST_REST_SECONDS = 30.0  # by default, a job that only this backend can serve waits no longer for it


@dataclass(slots=True)
class _Record:
    replies: int = 0  # a bit for each of the last 64, set if it was bad; the newest is the lowest
    blamed: int = 0  # the same, without those that may have been their client's fault
    last_bad_at: float = 0.0
    client: int | None = None  # who got all the bad ones, if one client did
    pause_seconds: float = _FIRST_SECONDS
    until: float = 0.0

    def add(self, bit: int) -> None:
        self.replies, self.blamed = (self.replies << 1 | bit) & _WINDOW, (self.blamed << 1 | bit) & _WINDOW

    @property
    def streak(self) -> int:
        return (~self.blamed & (self.blamed + 1)).bit_length() - 1


class Outliers:
    """Only a backend with a recent bad reply has a record. A method that returns True has changed a flag."""

    def __init__(self) -> None:
        self._records: dict[Backend, _Record] = {}

    def __contains__(self, backend: Backend) -> bool:
        return backend in self._records

    def good(self, backend: Backend) -> bool:
        if record := self._records.get(backend):
            record.add(0)
            if not (record.replies or backend.backed_off):
                del self._records[backend]
        changed, backend.on_trial = backend.on_trial, False
        return changed

    def bad(self, backend: Backend, client: int, usable: Sequence[Backend], spare: bool, now: float) -> bool:
        """`spare` says that the pool can do without one more backend."""
        record = self._records.setdefault(backend, _Record(client=client))
        record.add(1)
        record.last_bad_at = now
        if client != record.client:
            record.client = None
        if backend.backed_off:
            return False
        fellows = [other for other in usable if other is not backend]
        if record.pause_seconds == _FIRST_SECONDS and _may_be_the_client(record.client, fellows):
            record.blamed = 0
        if spare and self._stands_out(record, fellows):
            log.warning(
                "backend %s is backed off for %g s: it refuses or fails far more than the others",
                backend.url, record.pause_seconds,
            )  # fmt: skip
            backend.backed_off, record.until = True, now + record.pause_seconds
            record.pause_seconds = min(2 * record.pause_seconds, _LONGEST_SECONDS)
            return True
        # The jobs that another was spared have come here, and may have fared no better.
        cleared = [
            other
            for other, theirs in self._records.items()
            if other.backed_off and not self._stands_out(theirs, usable)
        ]
        for other in cleared:
            other.backed_off = False
        was_on_trial, backend.on_trial = backend.on_trial, False
        return bool(cleared) or was_on_trial

    def expire(self, now: float) -> bool:
        changed = False
        for backend, record in list(self._records.items()):
            if backend.backed_off and now >= record.until:
                backend.backed_off, backend.on_trial, changed = False, True, True
                backend.watched = True
            if now >= record.last_bad_at + _MEMORY_SECONDS:
                del self._records[backend]
        return changed

    def _stands_out(self, record: _Record, fellows: Sequence[Backend]) -> bool:
        if not fellows:
            return False
        records = filter(None, map(self._records.get, fellows))
        usual = sum(other.replies.bit_count() for other in records) / len(fellows)
        return (
            record.streak >= _IN_A_ROW + 2 * usual or record.blamed.bit_count() >= _IN_THE_WINDOW + 3 * usual
        )


class Rests:
    """The backends whose Retry-After has not run out. A method that returns True has changed a flag."""

    def __init__(self) -> None:
        self._until: dict[Backend, float] = {}
        self._logged_at = -math.inf

    def begin(self, backend: Backend, seconds: float, now: float) -> bool:
        seconds = min(seconds, LONGEST_REST_SECONDS)
        self._until[backend] = max(self._until.get(backend, now), now + seconds)
        if now >= self._logged_at + _MEMORY_SECONDS:
            self._logged_at = now
            log.info("backend %s gets no job for %g s, as its Retry-After asks", backend.shown_url, seconds)
        changed, backend.resting = not backend.resting, True
        return changed

    def expire(self, now: float) -> bool:
        ended = [backend for backend, until in self._until.items() if until <= now]
        for backend in ended:
            del self._until[backend]
            backend.resting = False
        return bool(ended)


def _may_be_the_client(client: int | None, fellows: Sequence[Backend]) -> bool:
    """While other clients' jobs fill the fellows, nothing shows what those would say to this one."""
    jobs = (worker.running for fellow in fellows for worker in fellow.workers[: fellow.slots])
    return (
        client is not None
        and bool(fellows)
        and all(isinstance(job, Ticket) and job.client() != client for job in jobs)
    )
