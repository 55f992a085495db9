"""Connections that end early, or without a word."""

import asyncio
import contextlib
import ctypes
import http.client
import socket
import struct
import threading

import pytest

from tests.service.rig import OK, until

DENIED = b"HTTP/1.1 401 No\r\nConnection: close\r\nContent-Length: 6\r\n\r\ndenied"


@pytest.fixture
def hasty_backend():
    """Answers after the head and closes with the body unread, which resets the connection."""

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as peer:
                    peer.recv(1024)
                    peer.sendall(DENIED)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        listener.shutdown(socket.SHUT_RDWR)


@pytest.mark.parametrize("chunked", [False, True])
async def test_an_answer_given_before_the_upload_was_read_reaches_the_client(rig, hasty_backend, chunked):
    def post():
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", rig.server.front.port)) as client:
            client.request("POST", "/", [bytes(100_000)] * 30 if chunked else bytes(3_000_000))
            reply = client.getresponse()
            return reply.status, reply.read()

    await rig.start(hasty_backend)
    assert {await asyncio.to_thread(post) for _ in range(60)} == {(401, b"denied")}
    await rig.assert_ledger_is_zero()


async def test_a_refusal_outlasts_a_slow_upload_but_not_an_endless_one(rig):
    await rig.start(await rig.backend(), limits={"body_bytes": 10})
    client = (await rig.connect()).send("PUT", "/", "Content-Length: 99999")
    await until(lambda: rig.proxy.counts["body_too_large"])
    seconds = 0
    while rig.proxy.connections:
        client.write(b"x")
        await asyncio.sleep(0.01)
        rig.skip(1)
        seconds += 1
    assert 25 < seconds < 35


def vanish(writer):
    """Have the kernel drop every packet for this socket, as if its machine were gone."""
    drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))
    attach_filter = 26
    program = struct.pack("HP", 1, ctypes.addressof(drop_all))
    writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, attach_filter, program)


async def test_backend_and_client_connections_have_keepalive_by_default(rig):
    backend = await rig.backend()
    await rig.start(backend)
    backend.gate.clear()
    await rig.submit()
    await until(lambda: backend.requests)
    (job,) = rig.proxy.exchanges
    for connection in (job.attempt.upstream, job.client._connection):
        option = connection.transport.get_extra_info("socket").getsockopt
        assert option(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        idle, step, count = (
            option(socket.IPPROTO_TCP, name)
            for name in (socket.TCP_KEEPIDLE, socket.TCP_KEEPINTVL, socket.TCP_KEEPCNT)
        )
        assert idle + step * count == 30


async def test_a_backend_that_vanishes_is_found_but_one_that_is_too_busy_to_read_is_not(rig):
    """The kernel's timers are real, so this takes six seconds."""
    resume = asyncio.Event()

    async def serve(reader, writer):
        fate = await reader.readexactly(1)
        if fate == b"b":
            await resume.wait()
            await reader.readexactly(20_000_000)
            writer.write(OK)
        else:
            writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")  # acknowledges what has come
            vanish(writer)

    await rig.start(await rig.raw_backend(serve), slots=3, timeouts={"keepalive": 1})
    bodies = b"b" + bytes(20_000_000), b"v", b"v" + bytes(20_000_000)
    busy, in_job, in_upload = [await rig.submit("POST", body=body) for body in bodies]
    assert [(await client.reply()).refusal for client in (in_upload, in_job)] == [(502, "backend_closed")] * 2
    resume.set()
    assert (await busy.reply()).status == 200
