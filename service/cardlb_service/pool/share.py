"""A pool's part of what all pools draw on, so that its overload leaves room for the others."""

import math

from cardlb_service.wire.refusal import Refusal

_PART = 0.75


class Share:
    def __init__(self) -> None:
        self.body_bytes = 0
        self._most_bytes = self._most_requests = math.inf

    def resize(self, connections: float, room_bytes: float) -> None:
        """To the totals of the process. They are infinite for a pool that is alone."""
        self._most_requests, self._most_bytes = _PART * connections, _PART * room_bytes

    def check_requests(self, outstanding: int) -> None:
        if outstanding >= self._most_requests:
            detail = f"this pool holds {_PART:.0%} of all connections already (limits.connections)"
            raise Refusal(503, "queue_full", detail)

    def take_bytes(self, length: int) -> None:
        if self.body_bytes and self.body_bytes + length > self._most_bytes:
            detail = f"this pool's bodies would pass {_PART:.0%} of the room for all (limits.disk_bytes)"
            raise Refusal(503, "buffers_full", detail)
        self.body_bytes += length
