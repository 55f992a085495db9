"""The table of a pool's affinity keys: each one's backend, and how sure that is."""

from collections import OrderedDict
from typing import NamedTuple

from cardlb_service.wire.heads import RequestHead

# Ranks. Where two bindings of one key meet, on one replica or in Redis, the higher holds.
UNBOUND = -1
ASKED = 0  # chosen for a request with no slot. It does not hold a job that was waiting already
CHOSEN = 1  # chosen for a job or a WebSocket
REMEMBERED = 2  # named by the backend's own reply. A later reply gives a higher rank than this


class Binding(NamedTuple):
    url: str
    rank: int
    used_at: float


_NONE = Binding("", UNBOUND, 0.0)


def rank_for(request: RequestHead, takes_slot: bool) -> int:
    """A WebSocket stays where it was opened, so the key's jobs must come to it."""
    return CHOSEN if takes_slot or request.is_websocket else ASKED


class Bindings(OrderedDict[bytes, Binding]):
    """The longest unused comes first. A key that it lacks reads as `UNBOUND`, with an empty URL."""

    def __missing__(self, key: bytes) -> Binding:
        return _NONE

    def use(self, key: bytes, binding: Binding, most: int) -> None:
        self[key] = binding
        self.move_to_end(key)
        if len(self) > most:
            self.popitem(last=False)

    def trim(self, unused_since: float, most: int) -> None:
        while self and (next(iter(self.values())).used_at <= unused_since or len(self) > most):
            self.popitem(last=False)
