"""Which time-out a request is under in each of its states."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from cardlb_service.config import Timeouts
from cardlb_service.wire.refusal import Refusal

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange

# The status, the setting that bounds it, and what happened.
_MEANINGS = {
    "body": (408, "body", "the request body came too slowly"),
    "disk": (503, "body", "the disk did not take the request body"),
    "queue": (503, "queue", "no worker was free"),
    "send": (408, "send", "the client read the reply too slowly"),
    "reply": (504, "reply", "the backend sent nothing"),
    "abandoned": (408, "abandoned", "the reply went on after its client had left"),
}


def earliest(exchange: "Exchange", timeouts: Timeouts) -> tuple[float, Refusal]:
    """When the request runs out of time unless something happens, and the answer that it then gets."""
    running = [(since + getattr(timeouts, _MEANINGS[name][1]), name) for name, since in _running(exchange)]
    deadline, name = min(running, default=(math.inf, "reply"))
    status, setting, meaning = _MEANINGS[name]
    detail = f"{meaning} for {getattr(timeouts, setting):g} s (timeouts.{setting})"
    return deadline, Refusal(status, f"{name}_timeout", detail)


def _running(exchange: "Exchange") -> Iterator[tuple[str, float]]:
    client, relay = exchange.client, exchange.relay
    awaits_body = exchange.wants_input and not exchange.tunnel and not exchange.input_blocked
    if awaits_body:
        yield "body", exchange.client_at
    if exchange.upload is not None and exchange.upload.spool.writing:
        yield "disk", exchange.backend_at
    if exchange.backend is None and exchange.queued_at is not None:
        yield "queue", exchange.queued_at
    if relay is None:
        return
    if client is not None and client.congested:
        yield "send", exchange.client_at
        return
    if not awaits_body:  # a backend that waits for a slow client is not at fault
        yield "reply", exchange.backend_at
    if relay.status and client is None:
        yield "abandoned", exchange.left_at
    elif relay.status and client is not None and client.half_closed:
        yield "abandoned", exchange.backend_at
