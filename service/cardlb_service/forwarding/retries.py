"""Decides whether a request that a backend failed or refused may be sent again, and how soon."""

import random
from collections.abc import Sequence
from enum import Enum

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.outliers import LONGEST_REST_SECONDS
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.ticket import Ticket
from cardlb_service.wire.replies import Relay
from cardlb_service.wire.time_fields import retry_after_seconds

IDEMPOTENT = frozenset([b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"])
_MOST_WAITS = 20  # for backends that pass a probe and are gone again
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.1, 1.0


class Failure(Enum):
    NOT_SENT = "connecting failed, or the backend took none of it"
    STALE = "the backend was closing the idle connection that it was sent on"
    MAY_HAVE_RUN = "the connection broke"
    REFUSED = "the reply's status is one of retries.statuses"
    REFUSED_BY_OUTLIER = "it was refused by a backend that gets no more jobs for now"
    FINAL = "another try would not help"


def obey(pool: Pool, backend: Backend, reply: Relay, ticket: Ticket | None) -> float:
    """Heed an error reply's Retry-After. Returns how long the request itself must pause before a retry.

    A job need not, since it is kept from that backend. Any other request says nothing of a backend's jobs.
    """
    seconds = retry_after_seconds(reply.head) if reply.head else 0.0
    if ticket is None:
        return min(seconds, LONGEST_REST_SECONDS)
    if seconds:
        pool.backends.report_retry_after(backend, reply.status, seconds)
    return 0.0


def refused_by(backend: Backend, ticket: Ticket | None) -> Failure:
    """What a refusal will count as, as far as is known before it has been reported."""
    leaves = backend.on_trial or (backend.resting and not backend.usable)
    return Failure.REFUSED_BY_OUTLIER if leaves and ticket and ticket.pin is None else Failure.REFUSED


def allowed(pool: Pool, failure: Failure, earlier: Sequence[Failure], repeatable: bool, age: float) -> bool:
    """Allowing a request that may have run already spends from the pool's retry budget."""
    backends, settings, times = pool.backends, pool.settings, earlier.count(failure) + 1
    if failure is Failure.FINAL or backends.all_drained:
        return False
    if failure is Failure.NOT_SENT:  # any method may go elsewhere, but only so often if all are down
        return times < len(backends) + (2 if backends.ready else 0 if backends.usable else _MOST_WAITS)
    if failure is Failure.STALE:  # the next try is on a new connection, which cannot be stale
        return True
    if failure is Failure.REFUSED:
        return times <= settings.retries.status_attempts
    if failure is Failure.REFUSED_BY_OUTLIER:
        return settings.retries.status_attempts > 0 and age < settings.timeouts.queue
    return repeatable and times <= settings.retries.attempts and pool.retry_budget.spend()


def pause_seconds(failures: Sequence[Failure]) -> float:
    """The wait after the latest failure. It is random, so that jobs refused together return apart."""
    if failures[-1] is not Failure.REFUSED:
        return 0.0
    doubled = _FIRST_PAUSE_SECONDS * 2.0 ** (failures.count(Failure.REFUSED) - 1)
    return min(doubled, _LONGEST_PAUSE_SECONDS) * random.uniform(0.5, 1)
