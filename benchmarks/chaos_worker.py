"""A light worker for chaos.py: `chaos_worker.py PORT FILE` notes each job's id in FILE, and then runs it."""

import asyncio
import contextlib
import re
import sys
from pathlib import Path
from typing import BinaryIO

import uvloop

_JOB = re.compile(rb"\w+ /job/(\d+)/([\d.]+) ")
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)


async def serve(port: int, receipts: BinaryIO) -> None:
    async def talk(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                head = await reader.readuntil(b"\r\n\r\n")
                if length := _LENGTH.search(head):
                    await reader.readexactly(int(length[1]))
                body = b""
                if job := _JOB.match(head):
                    body = job[1]
                    receipts.write(body + b"\n")
                    await asyncio.sleep(float(job[2]))
                if writer.is_closing():
                    return
                writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))

    await (await asyncio.start_server(talk, "127.0.0.1", port)).serve_forever()


if __name__ == "__main__":
    # Unbuffered, so that a line outlives a SIGKILL.
    with Path(sys.argv[2]).open("ab", buffering=0) as file:
        uvloop.run(serve(int(sys.argv[1]), file))
