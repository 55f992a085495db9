"""Records how a request has ended."""

from cardlb_service.forwarding.context import Context
from cardlb_service.forwarding.outcome import Outcome, logged
from cardlb_service.forwarding.placement import Placement
from cardlb_service.forwarding.tasks import handover
from cardlb_service.pool.backend import Backend


def record(
    context: Context,
    place: Placement,
    backend: Backend | None,
    status: int,
    error: str | None,
    retries: int,
    now: float,
) -> None:
    """It takes the ticket from the placement. That of a task goes on to its pool."""
    ticket, route, place.ticket = place.ticket, place.route, None
    request = context.config.request_log and logged(place.request, route, context.router.pools)
    tag, size, started_at = (ticket.tag, ticket.size, ticket.started_at) if ticket else (None, 0.0, None)
    values = (
        place.pool.name, request, backend, status, error, tag, size, retries,
        place.received_at, started_at, now,
    )  # fmt: skip
    outcome = tuple.__new__(Outcome, values)  # at half the cost of Outcome(...)
    if ticket is not None and ticket.task_id and route is not None and route.task:
        outcome = outcome._replace(started_at=None)
        handover.hand_over(context, place.pool, ticket, route.task, outcome)
    context.outcomes.append(outcome)
