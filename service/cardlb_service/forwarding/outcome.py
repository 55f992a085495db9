"""What is recorded of each request."""

from typing import NamedTuple

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pools import Pools
from cardlb_service.routing import callers
from cardlb_service.routing.router import Route
from cardlb_service.wire.heads import RequestHead

CLIENT_LEFT = 499  # nginx's code for it, in the log and the metrics only


class Outcome(NamedTuple):
    """A finished request. Times are on the proxy's clock."""

    pool: str
    request: RequestHead | None  # only for the request log
    backend: Backend | None
    status: int
    error: str | None
    tag: float | None
    size: float
    retries: int
    received_at: float
    started_at: float | None  # when its worker turned to it; None if none did, or it took no slot
    ended_at: float

    @property
    def served(self) -> bool:
        """A worker ran it to the end of its reply."""
        return self.error is None and self.started_at is not None and self.status != CLIENT_LEFT


class TaskOutcome(Outcome):
    """A task that has ended, with its submit's request and status. The submit has its own outcome."""

    seen_at = 0.0  # when its end became known


def logged(request: RequestHead, route: Route | None, pools: Pools) -> RequestHead:
    """As the request log may see it. One that has no route yet might have gone to any pool."""
    sources = {pool.settings.tenant for pool in ([route.pool] if route else pools) if pool.settings.tenant}
    return callers.for_log(request, sources) if sources else request
