"""Under load, puts off small writes to the end of the event loop's turn.

Each write wakes the process that reads it. Made in one burst, many writes share a wake-up, which saves a
quarter of a request's CPU time. With few requests there is nothing to share, so nothing is put off.
"""

import asyncio

_SMALL_BYTES = 16 * 1024


class Outbox:
    def __init__(self) -> None:
        self.batching = False
        self._pending: dict[asyncio.Transport, bytes] = {}

    def send(self, transport: asyncio.Transport, data: bytes) -> None:
        """Whoever writes to the transport in another way, or closes it, must call `flush` first."""
        pending = self._pending
        if self.batching and len(data) < _SMALL_BYTES and transport not in pending:
            if not pending:
                asyncio.get_running_loop().call_soon(self._flush_all)
            pending[transport] = data
        elif not transport.is_closing():
            transport.write(pending.pop(transport, b"") + data)

    def flush(self, transport: asyncio.Transport) -> None:
        if (data := self._pending.pop(transport, None)) and not transport.is_closing():
            transport.write(data)

    def _flush_all(self) -> None:
        pending, self._pending = self._pending, {}
        for transport, data in pending.items():
            if not transport.is_closing():
                transport.write(data)
