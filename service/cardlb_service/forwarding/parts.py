"""An exchange as its rooms see it. They ask its parts, and only the exchange replaces one."""

from typing import Protocol

from cardlb_service.forwarding.edges import BackendEdge, ClientEdge
from cardlb_service.forwarding.phases import Phase
from cardlb_service.forwarding.placement import Placement
from cardlb_service.forwarding.upload import Upload


class Parts(Protocol):
    @property
    def phase(self) -> Phase: ...

    @property
    def client(self) -> ClientEdge | None:
        """Until it leaves."""

    @property
    def upload(self) -> Upload | None:
        """If the request has a body."""

    @property
    def place(self) -> Placement: ...

    @property
    def attempt(self) -> BackendEdge | None:
        """While it has a backend."""

    @property
    def tunnel(self) -> bool:
        """The backend has accepted a WebSocket, and the client has been told."""
