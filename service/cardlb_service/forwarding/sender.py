"""The sending side of a client's connection: what the client has not read yet, and how it is closed."""

import contextlib

from cardlb_service.forwarding import tcp
from cardlb_service.forwarding.buffers import Buffers
from cardlb_service.forwarding.connection import Connection
from cardlb_service.forwarding.outbox import Outbox
from cardlb_service.forwarding.spool import Spool
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.tls import TlsSession


class Sender(Connection):
    """A client may lag by `room` bytes before it is `congested`. They wait in a file if memory is full."""

    def __init__(self, buffers: Buffers, outbox: Outbox, tls: TlsSession | None, room: int) -> None:
        super().__init__(buffers, outbox, tls)
        self._room = room
        self._spool: Spool | None = None  # while there is one, everything goes through it
        self._offset = self._written = 0
        self._finished = self._to_close = self._cannot_spool = False
        self.congested = False
        # After close_notify the client closes first: one on uvloop would lose bytes to an early end of TCP.
        self.awaits_close = False

    def congestion_changed(self) -> None:
        raise NotImplementedError

    def undelivered(self) -> int:
        """Bytes in the kernel count too: it holds megabytes, and takes more only once a third has gone."""
        spooled = self._spool.length - self._offset if self._spool else 0
        in_kernel = 0 if self._lost else tcp.unacknowledged(self.socket)
        return spooled + self.transport.get_write_buffer_size() + in_kernel

    def delivered(self) -> int:
        return self._written - self.undelivered()

    def finish(self, *, close: bool) -> None:
        """End our side after the last byte, however long that takes. With `close`, stop reading too."""
        if not self._finished:
            self._send_close_notify()
            self.awaits_close = self._tls is not None and self._tls.established
            self._finished, self._tls = True, None  # what still comes is dropped unread
        self._to_close |= close
        self._outbox.flush(self.transport)
        if self._spool is None and not self.transport.is_closing():
            if self._to_close:
                self.transport.close()
            elif not self.awaits_close:
                self.transport.write_eof()

    def abort(self) -> None:
        """Reset the connection, so that a part of a reply cannot pass for the whole."""
        self._outbox.flush(self.transport)
        if not self._lost:
            tcp.reset_on_close(self.socket)
        self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._drop_spool()

    def lag_changed(self) -> None:
        while (spool := self._spool) is not None and not self.lagging and not self.transport.is_closing():
            if self._offset == spool.length:
                self._drop_spool()
                if self._finished:
                    self.finish(close=False)
            elif piece := spool.read(self._offset):
                self._offset += len(piece)
                super()._send(piece)
            else:
                if spool.lost:
                    self.abort()
                break
        self.review()

    def review(self) -> None:
        """Nothing tells us as a buffer empties, so this is called at intervals too while the client lags."""
        self.recount()
        unsent, spool = self.transport.get_write_buffer_size(), self._spool
        if spool is None:
            congested = unsent > self._room or (unsent > 0 and self._cannot_spool)
        else:
            congested = spool.writing or spool.trouble is not None or unsent + spool.length > self._room
        if congested != self.congested:
            self.congested = congested
            self.congestion_changed()

    def _send(self, data: bytes) -> None:
        self._written += len(data)
        if self._spool is None:
            self._cannot_spool = self.lagging and self._buffers.full and not self._open_spool()
        if self._spool is None:
            self._outbox.send(self.transport, data)
            if not self.lagging:
                return
        else:
            self._spool.append(data)
        self.review()

    def _open_spool(self) -> bool:
        if not self.closing:
            spool = Spool(self._buffers, self.lag_changed)
            with contextlib.suppress(Refusal):
                spool.spill()
                self._spool, self._offset = spool, 0
        return self._spool is not None

    def _drop_spool(self) -> None:
        if self._spool is not None:
            self._spool.close()
            self._spool = None
