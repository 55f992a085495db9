"""Decides whether a request whose backend failed may go to another."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange
    from cardlb_service.proxy import Proxy

_IDEMPOTENT = frozenset([b"GET", b"HEAD", b"OPTIONS", b"TRACE", b"PUT", b"DELETE"])


def may_reconnect(exchange: "Exchange", proxy: "Proxy") -> bool:
    """Nothing was sent, so any method may go elsewhere. The bound ends the tour of a dead pool."""
    most = len(proxy.pool.backends) + (2 if proxy.pool.ready else 0)
    return exchange.failed_connects < most and _can_resend(exchange, proxy)


def may_replay(exchange: "Exchange", proxy: "Proxy") -> bool:
    """The backend may have run it already. A yes is paid for from the budget."""
    return (
        exchange.request.method in _IDEMPOTENT
        and exchange.retries < proxy.config.retries.attempts
        and _can_resend(exchange, proxy)
        and proxy.retry_budget.spend()
    )


def _can_resend(exchange: "Exchange", proxy: "Proxy") -> bool:
    client, upload = exchange.client, exchange.upload
    awaited = client is not None and not (client.half_closed and exchange.sent_at is not None)
    return awaited and bool(proxy.pool.usable) and (upload is None or upload.replayable)
