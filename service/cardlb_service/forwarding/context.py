"""What every connection and exchange works with."""

from collections.abc import Callable
from dataclasses import dataclass, field
from ssl import SSLContext

from cardlb_service.config.settings import Config
from cardlb_service.forwarding.buffers import Buffers
from cardlb_service.forwarding.dialer import Dialer
from cardlb_service.forwarding.edges import NewAttempt
from cardlb_service.forwarding.outbox import Outbox
from cardlb_service.forwarding.outcome import Outcome
from cardlb_service.pool.pool import Pool
from cardlb_service.routing.router import Router
from cardlb_service.wire.error_fields import ErrorFields


@dataclass(slots=True)
class Context:
    config: Config
    clock: Callable[[], float]
    buffers: Buffers
    outbox: Outbox
    dialer: Dialer
    new_attempt: NewAttempt
    router: Router
    default_pool: Pool  # it also counts the requests that reach no pool
    error_fields: ErrorFields = field(default_factory=lambda: ErrorFields({}))
    listener_tls: SSLContext | None = None
    connection_limit: int = 0
    draining: bool = False
    outcomes: list[Outcome] = field(default_factory=list)  # since the last tick
    # When each is next due. It is given the time, and returns the next such moment.
    heartbeats: dict[Callable[[float], float], float] = field(default_factory=dict)
