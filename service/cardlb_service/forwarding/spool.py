"""Bytes that wait: in memory, or in a temporary file that only threads touch.

The file has no name, so that no other user can open it and a crash leaves nothing behind.
"""

import asyncio
import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import IO, Any, TypeVar

from cardlb_service.forwarding.buffers import Buffers
from cardlb_service.wire.refusal import Refusal

T = TypeVar("T")
_PIECE_BYTES = 256 * 1024


class _File:
    """Each method may block."""

    def __init__(self, folder: Path | None, expected: int) -> None:
        self._folder, self._expected = folder, expected
        self._file: IO[bytes] | None = None

    def append(self, data: bytearray) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            if shutil.disk_usage(self._folder or ".").free < self._expected:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        left = memoryview(data)
        while left:
            left = left[self._file.write(left) :]

    def read(self, offset: int, length: int) -> bytes:
        assert self._file is not None
        data = os.pread(self._file.fileno(), length, offset)
        if len(data) < length:
            raise OSError(errno.EIO, "it is shorter than what was written")
        return data

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()


class Stored:
    """What a spool held at one moment, for a thread to read while more may come."""

    def __init__(self, file: _File | None, written: int, *in_memory: bytes | bytearray) -> None:
        self._file, self._written = file, written
        self._in_memory = [(part, len(part)) for part in in_memory]  # they only grow, so need no copy

    def pieces(self, step: int = _PIECE_BYTES) -> Iterator[bytes]:
        if self._file is not None:
            for at in range(0, self._written, step):
                yield self._file.read(at, min(step, self._written - at))
        for part, length in self._in_memory:
            for at in range(0, length, step):
                yield bytes(part[at : min(at + step, length)])

    def whole(self) -> bytes:
        return b"".join(self.pieces(max(self._written, _PIECE_BYTES)))


class Spool:
    """`changed` is called when a write or a read has ended, and never after `close`.

    If the disk fails or its limit is met, `trouble` says so, and the rest stays in memory: nothing is lost
    unless a read fails, which sets `lost` too.
    """

    __slots__ = (
        "_buffers", "_changed", "_fetched", "_fetching", "_file", "_held", "_in_flight", "_operations",
        "_reserved", "_written", "length", "lost", "trouble", "writing",
    )  # fmt: skip

    def __init__(self, buffers: Buffers, changed: Callable[[], None]) -> None:
        self._buffers = buffers
        self._changed: Callable[[], None] | None = changed
        self._file: _File | None = None
        self._held = bytearray()  # the bytes after those that are, or are being, written
        self._in_flight: bytes | bytearray = b""  # those that are being written
        self._fetched: tuple[int, bytes] | None = None  # with its offset
        self.length = self._written = self._reserved = self._operations = 0
        self.writing = self._fetching = self.lost = False
        self.trouble: Refusal | None = None

    @property
    def on_disk(self) -> bool:
        return self._file is not None

    def spill(self, expected: int = 0) -> None:
        """Move to a file, with room for `expected` bytes in all. Raises a 503 if there is none."""
        buffers, room = self._buffers, max(expected, self.length, 1)
        if buffers.descriptors >= buffers.descriptor_limit:
            raise Refusal(503, "buffers_full", "there is no descriptor for a temporary file (ulimit -Hn)")
        buffers.take_disk(room)
        buffers.descriptors += 1
        self._file, self._reserved = _File(buffers.folder, room), room
        self._write()

    def append(self, data: bytes) -> None:
        self._held += data
        self.length += len(data)
        self._buffers.memory += len(data)
        if self._file is not None and self._held and not (self.writing or self.trouble):
            self._write()

    def read(self, offset: int) -> bytes | None:
        """Some bytes from `offset` on, or None if they must be fetched first: ask again when changed."""
        if offset >= self._written:
            start = offset - self._written
            return None if self.writing else bytes(memoryview(self._held)[start : start + self._buffers.step])
        if self._fetched is not None:
            fetched_at, data = self._fetched
            self._forget_fetched()
            if fetched_at == offset:
                return data
        if not (self._fetching or self.lost):
            self._fetch(offset, min(self._buffers.step, self._written - offset))
        return None

    def contents(self) -> bytes:
        """Only while it is in memory."""
        return bytes(self._held)

    def stored(self) -> Stored:
        return Stored(self._file, self._written, self._in_flight, self._held)

    async def examine(self, look: Callable[[Stored], T]) -> T:
        """What `look` makes of the bytes so far, in a thread."""
        stored = self.stored()

        def look_unless_closed() -> T:
            if self._changed is None:  # its client left while it waited for the thread
                raise OSError(errno.EBADF, "it is closed")
            return look(stored)

        try:
            return await asyncio.shield(self._run(self._buffers.examiner, look_unless_closed))
        except OSError as error:
            raise self._buffers.disk_failed(error) from None

    def close(self) -> None:
        if self._changed is not None:
            self._changed = None
            self._buffers.memory -= len(self._held)
            self._held = bytearray()
            if self._file is not None:
                self._forget_fetched()
                self._buffers.disk -= self._reserved
                self._buffers.descriptors -= 1
                self._close_file()

    def _write(self) -> None:
        assert self._file is not None
        if self.length > self._reserved:
            try:
                self._buffers.take_disk(self.length - self._reserved)
            except Refusal as refusal:
                self.trouble = refusal.with_traceback(None)
                return
            self._reserved = self.length
        file, data, self._held, self.writing = self._file, self._held, bytearray(), True
        self._in_flight = data

        def wrote(future: asyncio.Future[None]) -> None:
            self.writing, self._in_flight = False, b""
            if self._changed is not None and (error := future.exception()):
                self.trouble, self._held = self._buffers.disk_failed(error), data + self._held
            else:
                self._written += len(data)
                self._buffers.memory -= len(data)
                self.append(b"")
            if self._changed is not None:
                self._changed()

        self._run(self._buffers.writer, lambda: file.append(data)).add_done_callback(wrote)

    def _fetch(self, offset: int, length: int) -> None:
        file, self._fetching = self._file, True
        assert file is not None
        self._buffers.memory += length

        def fetched(future: asyncio.Future[bytes]) -> None:
            self._fetching = False
            if self._changed is None or future.exception():
                self._buffers.memory -= length
            if self._changed is not None:
                if error := future.exception():
                    self.trouble, self.lost = self._buffers.disk_failed(error), True
                else:
                    self._fetched, self._buffers.failing = (offset, future.result()), False
                self._changed()

        self._run(self._buffers.reader, lambda: file.read(offset, length)).add_done_callback(fetched)

    def _forget_fetched(self) -> None:
        if self._fetched is not None:
            self._buffers.memory -= len(self._fetched[1])
            self._fetched = None

    def _run(self, threads: Executor, work: Callable[[], T]) -> asyncio.Future[T]:
        self._operations += 1
        future = asyncio.get_running_loop().run_in_executor(threads, work)
        future.add_done_callback(self._ended)
        return future

    def _ended(self, future: asyncio.Future[Any]) -> None:
        future.exception()  # once it is closed nobody else looks, and asyncio would log that
        self._operations -= 1
        if self._changed is None:
            self._close_file()

    def _close_file(self) -> None:
        """Does nothing while a thread is using the file, and `_ended` then calls it again."""
        if self._file is not None and not self._operations:
            with contextlib.suppress(RuntimeError):  # the process is ending
                self._buffers.writer.submit(self._file.close)
