"""Decides whether a request whose backend failed may go to another."""

import errno

from cardlb_service.pool.pool import Pool
from cardlb_service.wire.refusal import Refusal

_IDEMPOTENT = frozenset([b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"])


def explain(error: OSError) -> tuple[Refusal, str | None]:
    """The answer to a failed connect if it is the last, and the backend's fault, if it has any."""
    if error.errno in (errno.EMFILE, errno.ENFILE, errno.EADDRNOTAVAIL):
        return Refusal(503, "out_of_sockets", f"the proxy cannot open a socket: {error.strerror}"), None
    timed_out = isinstance(error, TimeoutError)
    reason = "timed out (timeouts.connect)" if timed_out else str(error.strerror or error)
    return Refusal(
        504 if timed_out else 502, "connect_failed", f"cannot connect to a backend: {reason}"
    ), reason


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
