"""Plays a few seconds of uploads. It shares the cores with the workers, so it does as little as it can."""

import asyncio
import re
import time
from collections.abc import Sequence
from typing import NamedTuple

from real_services import Upload

from cardlb_loadtest.processes import ProcessError

_LENGTH, _RAN = (re.compile(rb"\r\n%b: ([^\r]*)" % name, re.I) for name in (b"content-length", b"x-ran"))
_TURN_LIMIT_S = 120


class Played(NamedTuple):
    """One job's time line, on the machine's monotonic clock."""

    due_s: float
    worker: int
    began_s: float
    ended_s: float
    cpu_s: float
    answered_s: float


async def play(port: int, uploads: Sequence[Upload], offsets_s: Sequence[float]) -> list[Played]:
    idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []

    async def send(upload: Upload, due_s: float) -> Played:
        reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port, limit=2**22)
        head = f"POST {upload.target} HTTP/1.1\r\nHost: service\r\nContent-Length: {len(upload.body)}\r\n\r\n"
        writer.write(head.encode() + upload.body)
        reply = await reader.readuntil(b"\r\n\r\n")
        length, ran = _LENGTH.search(reply), _RAN.search(reply)
        if not (reply.startswith(b"HTTP/1.1 200") and length and ran):
            raise ProcessError(f"{upload.target} was answered with {reply[:200]!r}")
        await reader.readexactly(int(length[1]))
        writer.close() if b"connection: close" in reply.lower() else idle.append((reader, writer))
        worker, *readings = ran[1].split()
        return Played(due_s, int(worker), *map(float, readings), time.monotonic())

    start_s, jobs = time.monotonic(), []
    async with asyncio.timeout(_TURN_LIMIT_S):
        for upload, offset_s in zip(uploads, offsets_s, strict=True):
            await asyncio.sleep(start_s + offset_s - time.monotonic())
            # A sleep may end up to a millisecond early.
            jobs.append(asyncio.create_task(send(upload, min(start_s + offset_s, time.monotonic()))))
        played = await asyncio.gather(*jobs)
    for _, writer in idle:
        writer.close()
    return played
