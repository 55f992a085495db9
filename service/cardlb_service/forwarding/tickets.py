"""Makes the ticket by which a pool knows a request."""

from collections.abc import Callable

from cardlb.prediction.reading import Sample
from cardlb.warmth.marks import Marks
from cardlb_service.forwarding import marking
from cardlb_service.forwarding.upload import Upload
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.ticket import Ticket
from cardlb_service.routing.router import Examined
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.requests import Origin

_NO_BODY = Sample()


def make(
    found: Examined,
    request: RequestHead,
    origin: Origin,
    upload: Upload | None,
    marks: Marks | None,
    start: Callable[[Backend, float], None],
) -> Ticket:
    """`marks` is given if a thread has read them."""
    route, _, (kind, tag), _, _ = found
    pool = route.pool
    ticket = Ticket(pool.sizer.seconds(kind, tag), start, kind, tag, request, origin)
    ticket.priority_class, ticket.weight = route.priority, route.weight
    if request.connection and request.is_websocket:
        ticket.lasts, ticket.leaves_work = route.socket_is_job, not route.socket_is_job
    elif route.task:
        ticket.lasts = ticket.at_once = True
    elif route.remember:
        ticket.leaves_work = True
    sample = upload.take_sample() if upload else _NO_BODY
    if marks is None and pool.marker.reads:
        marks = marking.read(pool.marker, request, upload, sample)
    ticket.marks = marks
    if pool.sizer.reads:
        pool.predict(ticket, request, sample)
    return ticket
