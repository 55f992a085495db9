"""Workers whose replies a test streams piece by piece."""

import asyncio

from tests.service.rig import OK, PATIENCE

ROUTES = [
    {"method": "POST", "path": "/responses", "remember": "json:response.id"},
    {"path": "/responses/*", "affinity": "path:2", "slot": False},
]


class Streamer:
    """A POST to any of the backends starts a stream. `send` and `end` are for the latest."""

    def __init__(self, backends, fields=b"Content-Type: text/event-stream\r\n", chunked=True):
        self._chunked = chunked
        framing = b"Transfer-Encoding: chunked\r\n" if chunked else b""

        async def answer(request, writer):
            if request.head.method == b"POST":
                self._writer = writer
                writer.write(b"HTTP/1.1 200 OK\r\n%b%b\r\n" % (fields, framing))
            else:
                writer.write(OK)

        for backend in backends:
            backend.reply = answer

    async def open(self, rig):
        """A client that has read the head, and the URL of its backend."""
        client = (await rig.connect()).send("POST", "/responses", body=b"{}")
        head = await client.read(b"\r\n\r\n")
        return client, head.partition(b"X-Cardlb-Backend: ")[2].split()[0].decode()

    def send(self, piece):
        self._writer.write(b"%x\r\n%b\r\n" % (len(piece), piece) if self._chunked else piece)

    async def pass_to(self, client, piece):
        """Send it, and see it arrive while nothing more is sent."""
        self.send(piece)
        got = b""
        async with asyncio.timeout(PATIENCE):
            while len(got) < len(piece):
                size = int(await client.reader.readline(), 16)
                got += (await client.reader.readexactly(size + 2))[:-2]
        assert got == piece

    def end(self):
        self._writer.write(b"0\r\n\r\n") if self._chunked else self._writer.close()
