"""`websocket = "job"`, between the client and the server of the websockets library."""

import asyncio
import contextlib

import pytest
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.service.rig import reset, until
from tests.service.tasks.workers import learned, logged

ROUTES = [{"path": "/session", "websocket": "job"}]
SWITCH = b"HTTP/1.1 101 \r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
HANDSHAKE = "GET", "/session", "Connection: Upgrade", "Upgrade: websocket"


class SocketWorker:
    """It takes one socket at a time, and echoes all but "close" and "reset"."""

    def __init__(self):
        self.served = self.refused = 0
        self._socket = None

    def admit(self, socket, request):
        if "Upgrade" not in request.headers:
            return socket.respond(200, "plain")
        if "Refuse" in request.headers or (self._socket and not self._socket.transport.is_closing()):
            self.refused += 1
            return socket.respond(429, "full")
        self._socket, self.served = socket, self.served + 1
        return None

    async def echo(self, socket):
        with contextlib.suppress(ConnectionClosed):
            async for message in socket:
                if message == "reset":
                    reset(AsWriter(socket))
                await (socket.close() if message == "close" else socket.send(message))


class AsWriter:
    """What `reset` needs of a stream's writer."""

    def __init__(self, socket):
        self.transport, self.get_extra_info = socket.transport, socket.transport.get_extra_info


@pytest.fixture
async def start(rig):
    servers = []

    async def start(count=1, pki=None, **settings):
        workers, urls = [SocketWorker() for _ in range(count)], []
        for worker in workers:
            options = {"process_request": worker.admit, "ssl": pki and pki.server, "close_timeout": 0.1}
            servers.append(await serve(worker.echo, "127.0.0.1", 0, **options))
            urls.append(f"http{'s' * bool(pki)}://127.0.0.1:{servers[-1].sockets[0].getsockname()[1]}")
        tls = pki.listener | pki.backends if pki else {}
        await rig.start(*urls, routes=ROUTES, tls=tls, learning={"tune": False}, **settings)
        return workers

    yield start
    for server in servers:
        server.close()
    await asyncio.gather(*(server.wait_closed() for server in servers))


def open_socket(rig, pki=None, path="/session", **headers):
    url = f"ws{'s' * bool(pki)}://127.0.0.1:{rig.server.front.port}{path}"
    return connect(url, ssl=pki and pki.client, proxy=None, additional_headers=headers, compression=None)


async def echoed(socket, message="hello"):
    await socket.send(message)
    return await socket.recv() == message


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_eight_clients_are_served_in_turn(rig, start, policy):
    workers, everyone_came = await start(2, policy=policy), asyncio.Event()

    async def session():
        async with open_socket(rig) as socket:
            await everyone_came.wait()
            assert await echoed(socket, bytes(200_000))
        return socket.close_code

    sessions = asyncio.gather(*(session() for _ in range(8)))
    await until(lambda: rig.outstanding() == 8 and sum(worker.served for worker in workers) == 2)
    assert (await rig.state())["waiting"] == 6
    everyone_came.set()
    assert await sessions == [1000] * 8
    assert [worker.refused for worker in workers] == [0, 0]
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("secure", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("ending", ["client closes", "client drops", "client resets", "close", "reset"])
async def test_the_next_client_gets_the_slot_however_a_socket_ends(rig, start, pki, tmp_path, secure, ending):
    pki = pki if secure else None
    (worker,) = await start(pki=pki, request_log=tmp_path / "log")
    first = await open_socket(rig, pki)
    waiting = asyncio.ensure_future(open_socket(rig, pki))
    await until(lambda: rig.outstanding() == 2)
    rig.skip(30)
    assert await echoed(first) and not waiting.done()
    if ending == "client closes":
        await first.close()
    elif ending == "client drops":
        first.transport.close()
    elif ending == "client resets":
        reset(AsWriter(first))
    else:
        await first.send(ending)
    async with await waiting as second:
        assert await echoed(second)
    await first.wait_closed()
    await rig.assert_ledger_is_zero()
    assert (worker.served, worker.refused, rig.proxy.pool.backends.ready) == (2, 0, True)
    lines = await logged(tmp_path / "log", 2, status=101)
    assert [lines[0]["service"], lines[1]["wait"]] == pytest.approx([30, 30], abs=3)


async def test_a_sockets_length_is_learned(rig, start):
    await start()
    for _ in range(12):
        async with open_socket(rig) as socket:
            rig.skip(40)
            assert await echoed(socket)
    await learned(rig, lambda plan: plan.calibration.routes)
    async with open_socket(rig):
        assert (await rig.state())["backends"][0]["work"] == pytest.approx(40, rel=0.15)


async def test_a_refused_handshake_and_one_whose_client_leaves_keep_no_slot(rig, start):
    (worker,) = await start()
    with pytest.raises(InvalidStatus, match="429"):
        await open_socket(rig, Refuse="1")
    async with open_socket(rig):
        reset((await rig.submit(*HANDSHAKE)).writer)
        await until(lambda: rig.outstanding() == 1)
    await rig.assert_ledger_is_zero()
    assert worker.served == 1


async def test_only_a_socket_on_that_route_is_a_job(rig, start):
    await start()
    assert (await rig.ask("GET", "/session")).body == b"plain"
    async with open_socket(rig, path="/events") as socket:
        assert await echoed(socket)
        assert rig.outstanding() == 0


async def test_a_worker_that_never_closes_keeps_its_slot_for_timeouts_abandoned(rig):
    told = asyncio.Event()

    async def lingering(reader, writer):
        writer.write(SWITCH)
        await reader.read()
        told.set()

    await rig.start(await rig.raw_backend(lingering), routes=ROUTES, timeouts={"abandoned": 20})
    client = await rig.submit(*HANDSHAKE)
    await client.read(b"\r\n\r\n")
    client.writer.close()
    await told.wait()
    rig.skip(15)
    assert rig.outstanding() == 1
    rig.skip(5)
    await rig.assert_ledger_is_zero()
    assert (await rig.state())["backends"][0]["healthy"]


async def test_a_socket_on_which_nothing_passes_is_cut(rig, start):
    await start(timeouts={"reply": 100})
    socket = await open_socket(rig)
    for _ in range(3):
        rig.skip(60)
        assert await echoed(socket)
    rig.skip(101)
    await socket.wait_closed()
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("in_time", [True, False])
async def test_when_the_proxy_stops_sockets_get_timeouts_drain(rig, start, in_time):
    await start(timeouts={"drain": 100})
    first = await open_socket(rig)
    waiting = asyncio.ensure_future(open_socket(rig))
    await until(lambda: rig.outstanding() == 2)
    rig.server.stop()
    rig.skip(50)
    await asyncio.sleep(0.1)
    assert await echoed(first)
    if in_time:
        await first.close()
        async with await waiting as second:
            assert await echoed(second)
    else:
        rig.skip(50)
        with pytest.raises(InvalidStatus, match="503"):
            await waiting
        await first.wait_closed()
    await until(rig.running.done)
