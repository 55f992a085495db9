"""A proxy in the test's own event loop, with scripted backends and raw clients on real sockets.

Both ends parse with h11, so that the proxy's framing is judged by code that is not its own.
"""

import asyncio
import contextlib
import json
import socket
import struct
import time
from dataclasses import dataclass, field

import h11
import httpx

from cardlb_service.config.settings import Config
from cardlb_service.server import Server

OK = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"
PATIENCE = 10


class Clock:
    """Real time, which a test may push forward."""

    def __init__(self):
        self.offset = 0.0

    def __call__(self):
        return time.monotonic() + self.offset


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


@dataclass
class Message:
    head: h11.Event
    body: bytes = b""
    trailers: list = field(default_factory=list)
    early: list = field(default_factory=list)  # the 1xx heads before it

    @property
    def status(self):
        return self.head.status_code

    @property
    def refusal(self):
        """The status and cause of one of the proxy's own answers."""
        seconds = self.get("Retry-After")
        assert 1 <= int(seconds) <= 60 if self.status == 503 else seconds is None
        return self.status, json.loads(self.body)["error"]

    def all(self, name):
        return [value.decode() for key, value in self.head.headers if key == name.lower().encode()]

    def get(self, name):
        return next(iter(self.all(name)), None)


async def read_message(parser, reader):
    """The next whole message, or None if the peer closed before one began."""
    message, early = None, []
    while True:
        event = parser.next_event()
        if event is h11.NEED_DATA:
            parser.receive_data(await reader.read(1 << 16))
        elif isinstance(event, h11.InformationalResponse):
            early.append(event)
        elif isinstance(event, h11.Request | h11.Response):
            message = Message(event, early=early)
        elif isinstance(event, h11.Data):
            message.body += event.data
        elif isinstance(event, h11.EndOfMessage):
            message.trailers = list(event.headers)
            return message
        else:
            return None


def fresh_parser(role, before=None):
    parser = h11.Connection(role, max_incomplete_event_size=1 << 20)
    if before is not None and before.trailing_data[0]:
        parser.receive_data(before.trailing_data[0])
    return parser


class FakeBackend:
    """Answers by `reply`: bytes, or `async (request, writer)`. Jobs wait while `gate` is shut."""

    def __init__(self, reply=OK):
        self.reply, self.health = reply, OK
        self.requests, self.probes, self.writers = [], 0, set()
        self.gate = asyncio.Event()
        self.gate.set()
        self.host, self.port = "127.0.0.1", 0
        self._tasks = set()

    async def start(self, tls=None):
        self._server = await asyncio.start_server(self._serve, self.host, self.port, backlog=8192, ssl=tls)
        self.port = self._server.sockets[0].getsockname()[1]
        self.url = f"{'https' if tls else 'http'}://{self.host}:{self.port}"
        return self

    async def kill(self):
        self._server.close()
        for task in list(self._tasks):
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.writers.add(writer)
        parser = None
        try:
            while request := await read_message(parser := fresh_parser(h11.SERVER, parser), reader):
                reply = self.health
                if request.get("user-agent") == "cardlb-health":
                    self.probes += 1
                else:
                    self.requests.append(request)
                    await self.gate.wait()
                    reply = self.reply
                writer.write(reply) if isinstance(reply, bytes) else await reply(request, writer)
        except (OSError, h11.RemoteProtocolError, asyncio.CancelledError):
            pass
        finally:
            self.writers.discard(writer)
            writer.close()


class Client:
    def __init__(self, reader, writer):
        self.reader, self.writer, self._parser = reader, writer, None

    def send(self, method="GET", target="/", *fields, size=None, body=None):
        host = [] if any(field.startswith("Host:") for field in fields) else ["Host: test"]
        lines = [f"{method} {target} HTTP/1.1", *host, *fields]
        lines += [] if size is None else [f"X-Job-Size: {size}"]
        lines += [] if body is None else [f"Content-Length: {len(body)}"]
        self.writer.write("\r\n".join([*lines, "", ""]).encode() + (body or b""))
        return self

    def write(self, data):
        self.writer.write(data)
        return self

    async def read(self, through=None):
        """Raw bytes, up to and with `through`, or else to the end."""
        return await asyncio.wait_for(
            self.reader.readuntil(through) if through else self.reader.read(), PATIENCE
        )

    async def reply(self, method="GET"):
        self._parser = fresh_parser(h11.CLIENT, self._parser)
        self._parser.send(h11.Request(method=method, target="/", headers=[("Host", "test")]))
        self._parser.send(h11.EndOfMessage())
        return await asyncio.wait_for(read_message(self._parser, self.reader), PATIENCE)


class Rig:
    def __init__(self):
        self.clock = Clock()
        self.backends, self.clients, self.server = [], [], None
        self._listeners = []

    async def backend(self, reply=OK, tls=None):
        self.backends.append(await FakeBackend(reply).start(tls))
        return self.backends[-1]

    async def raw_backend(self, serve):
        """The URL of a backend that calls `serve(reader, writer)` once it has read a request's head."""

        async def accept(reader, writer):
            self.clients.append(Client(reader, writer))
            with contextlib.suppress(OSError, EOFError):
                if b"cardlb-health" in await reader.readuntil(b"\r\n\r\n"):
                    writer.write(OK)
                else:
                    await serve(reader, writer)

        self._listeners.append(await asyncio.start_server(accept, "127.0.0.1", 0))
        return f"http://127.0.0.1:{self._listeners[-1].sockets[0].getsockname()[1]}"

    async def start(self, *backends, **settings):
        """`settings` stays the proxy's config source, so a test may change it and reload."""
        urls = [getattr(backend, "url", backend) for backend in backends]
        self.settings = {"backends": urls, "port": 0, "admin_port": 0, **settings}
        self.server = Server(lambda: Config(**self.settings), self.clock)
        self.proxy = self.server.proxy
        self.running = asyncio.create_task(self.server.run())
        self.admin = httpx.AsyncClient(base_url=self.server.admin.url, trust_env=False, verify=False)
        await until(lambda: self.server.front.started and self.server.admin.started)

    async def connect(self, tls=None):
        self.clients.append(
            Client(*await asyncio.open_connection("127.0.0.1", self.server.front.port, ssl=tls))
        )
        return self.clients[-1]

    def seen(self, backend):
        """The proxy's record of a backend."""
        (found,) = (each for pool in self.proxy.pools for each in pool.backends if each.url == backend.url)
        return found

    def outstanding(self):
        return sum(pool.dispatcher.outstanding for pool in self.proxy.pools)

    async def probe(self, backend, seconds=2):
        """Skip ahead, and wait for the health check that this brings on."""
        await asyncio.sleep(0.07)  # lets the last one end
        before = backend.probes
        self.skip(seconds)
        await until(lambda: backend.probes > before)

    async def submit(self, *args, **options):
        """Send a request on a new connection, and wait until the ledger has it."""
        before = self.outstanding()
        client = (await self.connect()).send(*args, **options)
        await until(lambda: self.outstanding() > before)
        return client

    async def ask(self, method="GET", *args, **options):
        return await (await self.connect()).send(method, *args, **options).reply(method)

    async def state(self, **params):
        return (await self.admin.get("/v1/state", params=params)).json()

    def skip(self, seconds):
        self.clock.offset += seconds
        self.proxy.tick()

    async def assert_ledger_is_zero(self):
        await until(lambda: not self.proxy.exchanges)
        for pool in self.proxy.pools:
            state = await self.state(pool=pool.name)
            assert state["outstanding"] == pool.share.body_bytes == 0
            assert all(backend["work"] == backend["jobs"] == 0 for backend in state["backends"])

    async def close(self):
        for client in self.clients:
            client.writer.transport.abort()
        if self.server is not None:
            await self.admin.aclose()
            self.server.stop()
            self.server.stop()
            await self.running
        for listener in self._listeners:
            listener.close()
        for backend in self.backends:
            await backend.kill()


def dead_url():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return f"http://127.0.0.1:{unused.getsockname()[1]}"


def reset(writer):
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    writer.transport.abort()


async def hang_up(request, writer):
    writer.close()
