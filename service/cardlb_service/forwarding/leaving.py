"""What becomes of a request whose client has left, or looks as if it had."""

from cardlb_service.forwarding.edges import ClientEdge
from cardlb_service.forwarding.parts import Parts
from cardlb_service.forwarding.phases import RELAYING, SENT, WAITING
from cardlb_service.wire.bodies import END


def heed(parts: Parts, client: ClientEdge, surely: bool, now: float) -> bool:
    """Returns whether the request goes on."""
    place, phase = parts.place, parts.phase
    if parts.tunnel:
        if not surely:
            client.finish(now)
        return wind_down(parts)
    if client.sending:  # the request will never be whole
        return False
    if place.ticket is not None and phase is not RELAYING:
        place.pool.in_time.client_left(place.ticket, now)  # it shows how long clients wait for a reply
    if phase is WAITING:
        return False
    if place.pool.settings.cancel:
        if not surely:
            client.abort()
        return False
    # A worker that has it is still busy, so its slot stays taken until the reply ends. If the client may
    # still read, it also goes on while it connects or its body is being stored: a worker may be free for it.
    return phase in SENT or not surely


def wind_down(parts: Parts) -> bool:
    """The same for a tunnel. A job keeps its slot until the worker has closed too, and so is free."""
    if parts.place.ticket is None or parts.attempt is None:
        return False
    parts.attempt.send(b"", END)
    return True
