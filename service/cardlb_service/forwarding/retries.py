"""Decides whether a request that a backend failed or refused may be sent again, and how soon."""

import random

from cardlb_service.forwarding.edges import REFUSED, BackendEdge, Failure
from cardlb_service.forwarding.parts import Parts
from cardlb_service.forwarding.phases import RELAYING, RUNNING
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.outliers import LONGEST_REST_SECONDS
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.ticket import Ticket
from cardlb_service.wire.refusal import Refusal

_MOST_WAITS = 20  # for backends that pass a probe and are gone again
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 1.0


class Retries:
    """Those of one request. Most have none, so its fields start as the class's.

    Each method returns whether to send it again.
    """

    _failures: tuple[Failure, ...] = ()  # those that led to another attempt
    count = 0  # of those that may have reached a backend
    pause_seconds = 0.0  # before the next attempt

    def after_failure(self, parts: Parts, backend: Backend, failure: Failure) -> bool:
        place = parts.place
        assert place.route is not None
        if failure is Failure.MAY_HAVE_RUN and place.ticket is not None:
            place.ticket.failed = True
        if not self._allowed(parts, failure):
            return False
        place.pool.counts["retry"] += 1
        if failure is Failure.MAY_HAVE_RUN and place.route.retry:  # it may be restarting, and drop more
            place.pool.backends.hold(backend)
        if failure is not Failure.STALE:
            self._note(failure, 0.0)
        return True

    def after_error(self, parts: Parts, attempt: BackendEdge) -> bool:
        """For any reply that is not served, before any of it has gone to the client."""
        place = parts.place
        assert place.route is not None
        pool, ticket, backend = place.pool, place.ticket, attempt.backend
        pause = _obey(pool, attempt, ticket)
        if not (attempt.verdict is REFUSED and self._allowed(parts, _refused_by(backend, ticket))):
            return False
        if ticket is not None:
            pool.backends.report_status(backend, attempt.status, ticket)
            place.route.affinity.unbind_new(ticket)
        pool.counts["retry"] += 1
        moves = ticket is not None and ticket.pin is None and not backend.usable
        self._note(Failure.REFUSED_BY_OUTLIER if moves else Failure.REFUSED, pause)
        return True

    def _allowed(self, parts: Parts, failure: Failure) -> bool:
        """Allowing a request that may have run already spends from the pool's retry budget."""
        place, pool, times = parts.place, parts.place.pool, self._failures.count(failure) + 1
        backends, settings = pool.backends, pool.settings
        if failure is Failure.FINAL or backends.all_drained or not _is_possible(parts):
            return False
        if failure is Failure.NOT_SENT:  # any method may go elsewhere, but only so often if all are down
            return times < len(backends) + (2 if backends.ready else 0 if backends.usable else _MOST_WAITS)
        if failure is Failure.STALE:  # the next try is on a new connection, which cannot be stale
            return True
        if failure is Failure.REFUSED:
            return times <= settings.retries.status_attempts
        if failure is Failure.REFUSED_BY_OUTLIER:
            age = pool.clock() - place.received_at
            return settings.retries.status_attempts > 0 and age < settings.timeouts.queue
        return place.repeatable and times <= settings.retries.attempts and pool.retry_budget.spend()

    def _note(self, failure: Failure, least_pause: float) -> None:
        """The pause is random, so that jobs refused together return apart."""
        self._failures += (failure,)
        self.count += failure is not Failure.NOT_SENT
        self.pause_seconds = least_pause
        if failure is Failure.REFUSED:
            doubled = _FIRST_PAUSE_SECONDS * 2.0 ** (self._failures.count(failure) - 1)
            self.pause_seconds = max(
                min(doubled, _LONGEST_PAUSE_SECONDS) * random.uniform(0.5, 1), least_pause
            )


def advice(refusal: Refusal, pool: Pool, ticket: Ticket | None = None) -> int:
    """The seconds after which a client that we refuse should try again, or 0 to say nothing."""
    return pool.retry_after(ticket) if refusal.status == 503 else 0


def _is_possible(parts: Parts) -> bool:
    client, phase, ticket = parts.client, parts.phase, parts.place.ticket
    if client is None or phase is RELAYING or (client.may_have_left and phase is RUNNING):
        return False
    if ticket is not None and ticket.task_id:  # its worker has it
        return False
    return parts.upload is None or parts.upload.replayable


def _obey(pool: Pool, attempt: BackendEdge, ticket: Ticket | None) -> float:
    """Heed an error reply's Retry-After. Returns how long the request itself must pause before a retry.

    A job need not, since it is kept from that backend. Any other request says nothing of a backend's jobs.
    """
    if ticket is None:
        return min(attempt.retry_after, LONGEST_REST_SECONDS)
    if attempt.retry_after:
        pool.backends.report_retry_after(attempt.backend, attempt.status, attempt.retry_after)
    return 0.0


def _refused_by(backend: Backend, ticket: Ticket | None) -> Failure:
    """What a refusal will count as, as far as is known before it has been reported."""
    leaves = backend.on_trial or (backend.resting and not backend.usable)
    return Failure.REFUSED_BY_OUTLIER if leaves and ticket and ticket.pin is None else Failure.REFUSED
