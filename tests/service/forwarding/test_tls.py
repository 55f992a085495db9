"""TLS on both sides, against blocking sockets of the standard library."""

import asyncio
import contextlib
import random
import select
import socket
import ssl
import threading
from types import SimpleNamespace

import pytest
import trustme
import uvicorn
import uvloop

from tests.service.rig import until

BODY = random.Random(1).randbytes(7_000_000)
GET = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"


@pytest.fixture
def pki(tmp_path):
    authority = trustme.CA()
    pki = SimpleNamespace(
        client=ssl.create_default_context(),
        server=ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER),
        listener={"cert": tmp_path / "cert.pem"},
        backends={"backend_ca": tmp_path / "ca.pem"},
    )
    certificate = authority.issue_cert("127.0.0.1")
    authority.configure_trust(pki.client)
    certificate.configure_cert(pki.server)
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    return pki


def sent_goodbye(peer):
    try:
        peer.unwrap()
    except ssl.SSLWantWriteError:
        return False
    except ssl.SSLWantReadError:
        pass
    return True


@pytest.fixture
def closing_backend(pki):
    """Starts a backend that sends its reply and closes at once, with or without close_notify."""
    listener = socket.create_server(("127.0.0.1", 0))

    def serve(reply, notify):
        with contextlib.suppress(OSError):
            while True:
                threading.Thread(
                    target=answer, args=[listener.accept()[0], reply, notify], daemon=True
                ).start()

    def answer(plain, reply, notify):
        with contextlib.suppress(OSError), pki.server.wrap_socket(plain, server_side=True) as peer:
            peer.sendall(b"HTTP/1.1 204 \r\n\r\n" if b"cardlb-health" in peer.recv(9999) else reply)
            if notify:
                peer.setblocking(False)  # so that it does not wait for ours
                while not sent_goodbye(peer):
                    select.select([], [peer], [])

    def start(reply, notify):
        threading.Thread(target=serve, args=[reply, notify], daemon=True).start()
        return f"https://127.0.0.1:{listener.getsockname()[1]}"

    yield start
    listener.shutdown(socket.SHUT_RDWR)
    listener.close()


async def dial(rig, context):
    def connect():
        plain = socket.create_connection(("127.0.0.1", rig.server.front.port), timeout=10)
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 * 1024)
        return context.wrap_socket(plain, server_hostname="127.0.0.1", suppress_ragged_eofs=False)

    return await asyncio.to_thread(connect)


@pytest.mark.parametrize("framed", [True, False])
async def test_a_backend_that_closes_while_its_client_lags_loses_no_byte(rig, pki, closing_backend, framed):
    head = b"HTTP/1.1 200 OK\r\n%b\r\n" % (b"Content-Length: %d\r\n" % len(BODY) if framed else b"")
    url = closing_backend(head + BODY, notify=not framed)
    await rig.start(url, tls=pki.backends, slots=8, limits={"reply_buffer_bytes": 1024})

    async def read_slowly():
        client, got = (await rig.connect()).write(b"GET / HTTP/1.0\r\n\r\n"), bytearray()
        client.writer.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 * 1024)
        await until(lambda: len(rig.proxy.connections) >= 1)
        for connection in rig.proxy.connections:
            connection.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 * 1024)
        await client.read(b"\r\n\r\n")
        while piece := await client.reader.read(1 << 16):
            got += piece
            await asyncio.sleep(0.001)
        return got == BODY

    assert await asyncio.gather(*(read_slowly() for _ in range(8))) == [True] * 8


async def test_a_reply_with_no_length_and_no_close_notify_is_not_passed_off_as_whole(
    rig, pki, closing_backend
):
    await rig.start(closing_backend(b"HTTP/1.1 200 OK\r\n\r\nperhaps a part", notify=False), tls=pki.backends)
    with pytest.raises(ConnectionResetError):
        await (await rig.connect()).write(GET).read()
    assert rig.proxy.counts["backend_closed"] == 1


@pytest.mark.parametrize("draining", [False, True])
@pytest.mark.parametrize("buffer_bytes", [2**20, 2**23])
async def test_a_steady_reader_gets_every_byte_however_long_it_takes(
    rig, pki, monkeypatch, draining, buffer_bytes
):
    backend = await rig.backend(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(BODY), BODY))
    await rig.start(backend, tls=pki.listener, limits={"reply_buffer_bytes": buffer_bytes})
    # The event loop's own long timers must not escape the test's clock.
    call_later = uvloop.Loop.call_later
    monkeypatch.setattr(
        uvloop.Loop,
        "call_later",
        lambda loop, delay, *rest, **named: call_later(loop, 0.01 if delay == 30 else delay, *rest, **named),
    )
    with await dial(rig, pki.client) as client, client.makefile("rb") as stream:
        client.sendall(GET)
        await until(lambda: backend.requests)
        if draining:
            rig.server.stop()
        got = bytearray()
        while piece := await asyncio.to_thread(stream.read, 70_000):
            got += piece
            rig.skip(1)
    assert got.partition(b"\r\n\r\n")[2] == BODY


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_the_listeners_ciphers_do_not_depend_on_uvicorns(rig, pki, monkeypatch, version):
    make = uvicorn.Config.__init__
    old_default = {"ssl_ciphers": "TLSv1"}
    monkeypatch.setattr(uvicorn.Config, "__init__", lambda *args, **named: make(*args, **old_default | named))
    await rig.start(await rig.backend(), tls=pki.listener)
    pki.client.maximum_version = version
    assert (await (await rig.connect(pki.client)).send().reply()).status == 200


async def test_a_stalled_handshake_counts_as_a_connection_and_times_out(rig, pki):
    await rig.start(await rig.backend(), tls=pki.listener, limits={"connections": 1})
    stalled = (await rig.connect()).write(b"\x16\x03\x01")
    await until(lambda: rig.proxy.connections)
    assert (await (await rig.connect(pki.client)).reply()).refusal == (503, "too_many_connections")
    rig.skip(10)
    assert await stalled.read() == b""


async def test_plain_http_on_the_tls_port_ends_only_that_connection(rig, pki):
    backend = await rig.backend()
    await rig.start(backend, tls=pki.listener)
    assert b"HTTP" not in await (await rig.connect()).send().read()
    assert ((await (await rig.connect(pki.client)).send().reply()).status, len(backend.requests)) == (200, 1)


async def test_a_reload_brings_in_a_new_certificate(rig, pki):
    await rig.start(await rig.backend(), tls=pki.listener)
    before, authority, trusting = await rig.connect(pki.client), trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trusting)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pki.listener["cert"])
    rig.server.reload()
    for client in (before, await rig.connect(trusting)):
        assert (await client.send().reply()).status == 200
