"""One socket, to a client or a backend, with TLS if it has any. Subclasses see only plain bytes."""

import asyncio
from typing import Any, cast

from cardlb_service.forwarding.buffers import Buffers
from cardlb_service.forwarding.outbox import Outbox
from cardlb_service.wire.tls import TlsSession


class Connection(asyncio.BufferedProtocol):
    transport: asyncio.Transport

    def __init__(self, buffers: Buffers, outbox: Outbox, tls: TlsSession | None) -> None:
        self._buffers, self._outbox, self._tls = buffers, outbox, tls
        self._counted = 0  # its part of the buffers' memory
        self._ended = self._lost = self.paused = False
        self.sent = 0  # bytes, as they go on the wire
        self.lagging = False  # the kernel has not taken all that was written

    # For subclasses

    def received(self, data: bytes) -> None:
        raise NotImplementedError

    def ended(self) -> None:
        """The peer will send no more. Called once at most."""
        raise NotImplementedError

    def lag_changed(self) -> None:
        raise NotImplementedError

    def tls_established(self) -> None:
        pass

    def _held(self) -> int:
        """The bytes of memory that it holds."""
        return self.transport.get_write_buffer_size()

    # For its users

    @property
    def socket(self) -> Any:
        return self.transport.get_extra_info("socket")

    @property
    def closing(self) -> bool:
        return self.transport.is_closing()

    def write(self, data: bytes) -> None:
        if (tls := self._tls) is not None:
            data = tls.encrypt(data)
            if tls.failure:
                self.transport.abort()
        self._send(data)

    def read(self, wanted: bool) -> None:
        if wanted == self.paused and not self.transport.is_closing():
            self.paused = not wanted
            self.transport.resume_reading() if wanted else self.transport.pause_reading()

    def recount(self) -> None:
        held = 0 if self._lost else self._held()
        self._buffers.memory += held - self._counted
        self._counted = held

    # For the event loop

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.transport.set_write_buffer_limits(0)  # so that we hear of every byte that stays in memory

    def get_buffer(self, sizehint: int) -> memoryview:
        buffers = self._buffers
        return buffers.inbox if buffers.memory < buffers.memory_limit else buffers.small_inbox

    def buffer_updated(self, nbytes: int) -> None:
        data = self._buffers.last_read[:nbytes]
        if self._tls is None:
            self.received(data)
        else:
            self._decrypt(self._tls, data)

    def eof_received(self) -> bool:
        self._end()
        return True  # the subclass closes it

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost = True
        if self._counted:
            self.recount()

    def pause_writing(self) -> None:
        self.lagging = True
        self.recount()
        self.lag_changed()

    def resume_writing(self) -> None:
        self.lagging = False
        self.recount()
        self.lag_changed()

    def _send(self, data: bytes) -> None:
        """Bytes as they go on the wire."""
        self.sent += len(data)
        self._outbox.send(self.transport, data)
        if self.lagging:
            self.recount()

    def _send_close_notify(self) -> None:
        """Tell a TLS peer that what it has got is the whole."""
        if self._tls is not None and self._tls.established:
            self._tls.write_close_notify()
            self._send(self._tls.take())

    def _decrypt(self, tls: TlsSession, data: bytes) -> None:
        established = tls.established
        data = tls.decrypt(data)
        if own := tls.take():
            self._send(own)
        if tls.established and not established:
            self.tls_established()
        if data:
            self.received(data)
        if tls.failure:
            self._outbox.flush(self.transport)  # the alert that says why
            self.transport.abort()
        elif tls.ended:
            self._end()

    def _end(self) -> None:
        if not self._ended:
            self._ended = True
            self.ended()
