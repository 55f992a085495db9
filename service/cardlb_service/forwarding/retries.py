"""Decides whether a request whose backend failed may go to another."""

from collections.abc import Sequence
from enum import Enum

from cardlb_service.pool.pool import Pool

_IDEMPOTENT = frozenset([b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"])


class Failure(Enum):
    NOT_SENT = "connecting failed"
    MAY_HAVE_RUN = "the connection broke"
    FINAL = "another try would not help"


def allowed(pool: Pool, method: bytes, failure: Failure, earlier: Sequence[Failure]) -> bool:
    """A yes for one that may have run is paid for from the pool's budget."""
    backends, times = pool.backends, earlier.count(failure) + 1
    if failure is Failure.FINAL or not backends.usable:
        return False
    if failure is Failure.NOT_SENT:  # any method may go elsewhere, but the tour of a dead pool must end
        return times < len(backends) + (2 if backends.ready else 0)
    return method in _IDEMPOTENT and times <= pool.settings.retries.attempts and pool.retry_budget.spend()
