"""What all connections share: the config, the clock, the pool and the counts."""

import math
import resource
import time
from collections import Counter
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from cardlb_service.backend import Backend
from cardlb_service.buffers import Buffers, find_temp_dir
from cardlb_service.certificates import backend_context, listener_context
from cardlb_service.config import Config
from cardlb_service.learning.runner import Learning
from cardlb_service.outbox import Outbox
from cardlb_service.pool import BackendPool
from cardlb_service.sizing import Sizer
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal

if TYPE_CHECKING:
    from cardlb_service.downstream import Downstream
    from cardlb_service.exchange import Exchange
    from cardlb_service.shared.ledger import SharedLedger

_BUSY_TICK_REQUESTS = 100
_REVIEW_SECONDS = 0.25


class Outcome(NamedTuple):
    """A finished request. Times are on the proxy's clock."""

    request: RequestHead | None  # only for the request log
    backend: Backend | None
    status: int
    error: str | None
    tag: float | None
    size: float
    retries: int
    received_at: float
    started_at: float | None  # when its worker turned to it; None if none did, and for tunnels
    ended_at: float

    @property
    def served(self) -> bool:
        """A worker ran it to the end of its reply."""
        return self.error is None and self.started_at is not None and self.status != 499


class RetryBudget:
    """Each request earns a part of a retry, so that retries cannot multiply the load on a failing pool."""

    def __init__(self, share: float) -> None:
        self.share = share
        self._saved = 10.0 if share else 0.0

    def earn(self) -> None:
        if self._saved < 100:
            self._saved += self.share

    def spend(self) -> bool:
        allowed = self._saved >= 1
        self._saved -= allowed
        return allowed


class Proxy:
    def __init__(self, config: Config, clock: Callable[[], float] = time.monotonic) -> None:
        self.config, self.clock = config, clock
        self.connections: set[Downstream] = set()
        self.laggards: set[Downstream] = set()  # those that have not read all that they were sent
        self._review_at = 0.0
        self.exchanges: set[Exchange] = set()
        self.counts: Counter[str] = Counter()  # by a refusal's cause, and "retry"
        self.draining = False
        self.outbox = Outbox()
        # Each is given the requests that ended since the last tick, which keeps its work off their path.
        self.observers: list[Callable[[list[Outcome]], None]] = []
        self._outcomes: list[Outcome] = []
        self.backend_tls, self.listener_tls = backend_context(config.tls), listener_context(config.tls)
        self.buffers, self.temp_dir = Buffers(), find_temp_dir(config)
        self.pool = BackendPool(config, clock)
        self.sizer = Sizer(config)
        self.retry_budget = RetryBudget(config.retries.budget)
        self.learning = Learning(self)
        self.shared: SharedLedger | None = None
        if config.redis:
            from cardlb_service.shared import ledger  # one replica need not load the Redis client

            self.shared = self.pool.ledger = ledger.SharedLedger(self, config.redis.get_secret_value())
        self.configure(config)

    def configure(self, config: Config) -> None:
        workers = sum(backend.slots or config.slots for backend in config.backends)
        self.config = config
        # Each client may need a second descriptor, for its backend.
        descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        spare = descriptors // 2 if config.queue == "worker" else min(workers + 128, descriptors // 2)
        self.connection_limit = min(config.limits.connections, descriptors - spare)
        self.buffers.configure(config, self.temp_dir, descriptors - spare)
        self.retry_budget.share = config.retries.budget
        self.pool.dispatcher.max_wait = config.max_wait or config.timeouts.queue / 2
        self.sizer.configure(config)
        self.pool.configure(config)
        self.learning.apply()

    def admit(self, exchange: "Exchange") -> None:
        """Raise a 503 if the request must be shed."""
        dispatcher, limits = self.pool.dispatcher, self.config.limits
        if dispatcher.idle and not dispatcher.waiting:
            return
        self._require_backend()
        if dispatcher.waiting >= limits.queued_requests:
            detail = f"{dispatcher.waiting} requests are waiting (limits.queued_requests)"
            raise Refusal(503, "queue_full", detail)
        if dispatcher.waiting_size + exchange.size > limits.queued_seconds:
            detail = f"the waiting work would pass {limits.queued_seconds:g} s (limits.queued_seconds)"
            raise Refusal(503, "too_much_work", detail)

    def least_busy_backend(self) -> Backend:
        self._require_backend()
        return min(self.pool.usable, key=lambda backend: backend.active)

    def record(
        self, job: "Exchange", backend: Backend | None, status: int, error: str | None, now: float
    ) -> None:
        request = job.request if self.config.request_log else None
        values = (
            request,
            backend,
            status,
            error,
            job.tag,
            job.size,
            job.retries,
            job.received_at,
            job.started_at,
            now,
        )
        self._outcomes.append(tuple.__new__(Outcome, values))  # at half the cost of Outcome(...)

    def tick(self) -> None:
        """One sweep serves all time-outs, which costs far less than a timer for each request."""
        now = self.clock()
        if now >= self._review_at:
            self._review_at = now + _REVIEW_SECONDS
            for connection in list(self.laggards):
                connection.review()
        for exchange in [exchange for exchange in self.exchanges if exchange.deadline <= now]:
            if exchange in self.exchanges:
                exchange.expire(now)
        for connection in [connection for connection in self.connections if connection.deadline <= now]:
            connection.expire(now)
        for exchange in self.pool.dispatcher.advance(now):
            exchange.send(now)
        self.pool.tidy(now)
        self.learning.tick(now)
        self.outbox.batching = len(self._outcomes) > _BUSY_TICK_REQUESTS and len(self.connections) > 4
        self.flush()

    def flush(self) -> None:
        outcomes, self._outcomes = self._outcomes, []
        if outcomes:
            for observer in self.observers:
                observer(outcomes)

    def drain(self) -> None:
        """Serve the requests that have begun, and close each connection after its last."""
        self.draining = True
        for connection in list(self.connections):
            connection.close_if_idle()
        for exchange in [exchange for exchange in self.exchanges if exchange.tunnel]:
            exchange.refuse(_shutting_down())

    def give_up(self) -> None:
        """End what is left. Waiting jobs go first, or each freed slot would send one."""
        for exchange in sorted(self.exchanges, key=lambda exchange: exchange.backend is not None):
            exchange.refuse(_shutting_down())
        for backend in self.pool.backends.values():
            backend.connections.expire(math.inf)

    def _require_backend(self) -> None:
        if not self.pool.usable:
            raise Refusal(503, "no_backend", "every backend is drained or removed")


def _shutting_down() -> Refusal:
    return Refusal(503, "shutting_down", "the proxy is shutting down (timeouts.drain)")
