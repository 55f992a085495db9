"""A light worker for chaos.py: `chaos_worker.py PORT` notes each job's id in PORT.receipts, and then runs it.

A target is /KIND/ID/SECONDS. The kinds `load`, `refuse` and `restart` make it behave so for that long.
"""

import asyncio
import re
import sys
import time
from pathlib import Path
from typing import BinaryIO, cast

import uvloop

_TARGET = re.compile(rb"\w+ /(\w+)/(\d+)/([\d.]+) ")
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_JOBS_BETWEEN_RESTARTS = 10


def note(event: str, number: bytes) -> None:
    with Path(f"{event}.notes").open("ab", buffering=0) as file:
        file.write(number + b"\n")


class Worker:
    def __init__(self, receipts: BinaryIO) -> None:
        self.receipts = receipts
        self.until = {b"load": 0.0, b"refuse": 0.0, b"restart": 0.0}
        self.running = self.since_restart = 0


class Connection(asyncio.Protocol):
    def __init__(self, worker: Worker) -> None:
        self._worker, self._unread, self._stalled = worker, b"", False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._stalled:
            note("cancelled", b"0")

    def data_received(self, data: bytes) -> None:
        self._unread += data
        head, whole, body = self._unread.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if not whole or (length and len(body) < int(length[1])):
            return
        self._unread = b""  # the proxy does not pipeline
        worker, now = self._worker, time.monotonic()
        if not (target := _TARGET.match(head)):
            self._answer(503 if now < worker.until[b"load"] else 200)
        elif target[1] in worker.until:
            worker.until[target[1]] = now + float(target[3])
            self._answer(200)
        elif target[1] == b"idle":
            self._answer(409 if worker.running else 200)
        elif target[1] == b"stall":
            self._stalled = True
            note("stalled", b"0")
        else:
            self._take(target[2], float(target[3]), now)

    def _take(self, number: bytes, seconds: float, now: float) -> None:
        worker = self._worker
        if now < worker.until[b"load"]:
            note("early", number)
            self._answer(503)
        elif now < worker.until[b"refuse"]:
            note("refused", number)
            self._answer(429)
        else:
            worker.receipts.write(number + b"\n")
            worker.since_restart += 1
            if now < worker.until[b"restart"] and worker.since_restart > _JOBS_BETWEEN_RESTARTS:
                worker.since_restart = 0
                note("dropped", number)
                self._transport.abort()
            else:
                worker.running += 1
                asyncio.get_running_loop().call_later(seconds, self._end, number)

    def _end(self, number: bytes) -> None:
        self._worker.running -= 1
        self._answer(200, number)

    def _answer(self, status: int, body: bytes = b"") -> None:
        if not self._transport.is_closing():
            self._transport.write(
                b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body)
            )


async def serve(port: int, worker: Worker) -> None:
    server = await asyncio.get_running_loop().create_server(lambda: Connection(worker), "127.0.0.1", port)
    await server.serve_forever()


if __name__ == "__main__":
    # Unbuffered, so that a line outlives a SIGKILL.
    with Path(f"{sys.argv[1]}.receipts").open("ab", buffering=0) as receipts:
        uvloop.run(serve(int(sys.argv[1]), Worker(receipts)))
