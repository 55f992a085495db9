"""Decides whether a request whose backend failed may go to another."""

from cardlb_service.pool.pool import Pool

_IDEMPOTENT = frozenset([b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"])


def may_reconnect(pool: Pool, failed_connects: int) -> bool:
    """Nothing was sent, so any method may go elsewhere. The bound ends the tour of a dead pool."""
    backends = pool.backends
    return bool(backends.usable) and failed_connects < len(backends) + (2 if backends.ready else 0)


def may_replay(pool: Pool, method: bytes, retries: int) -> bool:
    """The backend may have run it already. A yes is paid for from the budget."""
    return (
        method in _IDEMPOTENT
        and retries < pool.settings.retries.attempts
        and bool(pool.backends.usable)
        and pool.retry_budget.spend()
    )
