"""What goes in at one end comes out at the other."""

import asyncio
import gzip
import ssl
import threading

import httpx
import pytest
import trustme
from websockets.asyncio.client import connect
from websockets.asyncio.server import serve
from werkzeug.datastructures import Authorization
from werkzeug.serving import make_server

from tests.service.rig import OK, until

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
UPGRADE = ("Connection: Upgrade", "Upgrade: websocket")


async def echo(request, writer):
    body = request.head.target + request.body
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))


async def test_targets_go_to_the_backend_byte_for_byte(rig):
    await rig.start(await rig.backend(echo))
    for target in ("/a/%2F/b", "/a/../b", "//a", "/?k=1&k=2", "/?flag", "/docs", "/metrics", "/healthz", "*"):
        assert (await rig.ask("OPTIONS", target)).body == target.encode()


async def test_reply_fields_and_a_gzip_body_are_unchanged(rig):
    body = gzip.compress(b"text" * 100)
    fields = [(b"Set-Cookie", b"c%d=1" % n) for n in (3, 1, 4, 0, 2)]
    fields += [(b"Date", b"then"), (b"Server", b"mine"), (b"Content-Encoding", b"gzip")]
    fields += [(b"Content-Length", b"%d" % len(body))]
    backend = await rig.backend(
        b"HTTP/1.1 200 OK\r\n%b\r\n%b" % (b"".join(b"%b: %b\r\n" % f for f in fields), body)
    )
    await rig.start(backend, backend_header=False)
    for _ in range(2):
        reply = await rig.ask()
        assert (reply.head.headers.raw_items(), reply.body) == (fields, body)
    assert backend.requests[1].get("Cookie") is None


async def test_each_event_is_passed_on_as_it_comes(rig):
    backend = await rig.backend(CHUNKED + b"3\r\none\r\n")
    await rig.start(backend)
    await rig.probe(backend)
    client = (await rig.connect()).send()
    await client.read(b"one")
    await until(lambda: len(backend.writers) == 1)
    next(iter(backend.writers)).write(b"3\r\ntwo\r\n")
    assert await client.read(b"two\r\n") == b"\r\n3\r\ntwo\r\n"


@pytest.mark.parametrize(
    ("method", "raw", "expected"),
    [
        ("HEAD", b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n", (200, b"", [], [])),
        ("HEAD", CHUNKED, (200, b"", [], [])),
        ("GET", b"HTTP/1.1 204 No Content\r\n\r\n", (204, b"", [], [])),
        ("GET", b"HTTP/1.1 304 Not Modified\r\nContent-Length: 9\r\n\r\n", (304, b"", [], [])),
        (
            "GET",
            b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Hints\r\n\r\n" + OK,
            (200, b"ok", [100, 103], []),
        ),
        ("GET", CHUNKED + b"2\r\nok\r\n0\r\nSum: 1\r\n\r\n", (200, b"ok", [], [(b"sum", b"1")])),
        ("GET", b"HTTP/1.1 799\r\nContent-Length: 0\r\n\r\n", (799, b"", [], [])),
        ("GET", b"HTTP/1.0 200 OK\r\n\r\nended by close", (200, b"ended by close", [], [])),
    ],
)
async def test_framing_leaves_both_connections_usable(rig, method, raw, expected):
    peers, closes = set(), raw.endswith(b"close")

    async def answer(request, writer):
        peers.add(writer)
        writer.write(raw)
        if closes:
            writer.close()

    await rig.start(await rig.backend(answer), timeouts={"backend_idle": 60})
    client = await rig.connect()
    for _ in range(2):
        reply = await client.send(method).reply(method)
        assert (reply.status, reply.body, [e.status_code for e in reply.early], reply.trailers) == expected
    assert len(peers) == 1 + closes


@pytest.mark.parametrize("trusted", [[], ["127.0.0.0/8"]])
async def test_hop_by_hop_forwarding_and_tracing_fields(rig, trusted):
    backend = await rig.backend(
        OK.replace(b"\r\n", b"\r\nConnection: x-b\r\nX-B: 1\r\nX-Request-Id: r\r\n", 1)
    )
    await rig.start(backend, trusted_proxies=trusted)
    trace = f"00-{'a' * 32}-{'b' * 16}-01"
    claims = ["X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "X_Forwarded_For: 192.0.2.2"]
    reply = await rig.ask(
        "GET",
        "/",
        "Connection: x-a",
        "X-A: 1",
        "Keep-Alive: 5",
        "X-Request-Id: r",
        f"traceparent: {trace}",
        *claims,
    )
    assert (reply.get("X-B"), reply.get("X-Request-Id")) == (None, "r")
    expected = {
        "X-A": [], "Connection": [], "Keep-Alive": [], "Via": ["1.1 cardlb"], "X-Forwarded-Host": ["test"],
        "X-Request-Id": ["r"], "traceparent": [trace],
        "X-Forwarded-For": ["192.0.2.1, 127.0.0.1" if trusted else "127.0.0.1"],
        "X-Forwarded-Proto": ["https" if trusted else "http"],
        "X_Forwarded_For": ["192.0.2.2"] if trusted else [],
    }  # fmt: skip
    assert {name: backend.requests[0].all(name) for name in expected} == expected


async def test_expect_and_a_chunked_upload_with_trailers(rig):
    backend = await rig.backend(echo)
    await rig.start(backend)
    client = (await rig.connect()).send("POST", "/", "Expect: 100-continue", "Transfer-Encoding: chunked")
    assert await client.read(b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
    assert (await client.write(b"1\r\na\r\n1\r\nb\r\n0\r\nSum: 1\r\n\r\n").reply()).body == b"/ab"
    assert (backend.requests[0].trailers, backend.requests[0].get("Sum")) == ([(b"sum", b"1")], None)


async def test_an_http10_client_gets_no_chunks_and_no_1xx(rig):
    await rig.start(
        await rig.backend(
            b"HTTP/1.1 103 Hints\r\n\r\n" + CHUNKED[:-2] + b"Date: then\r\n\r\n2\r\nok\r\n0\r\n\r\n"
        ),
        backend_header=False,
    )
    client = (await rig.connect()).write(b"GET / HTTP/1.0\r\n\r\n")
    assert await client.read() == b"HTTP/1.1 200 OK\r\nDate: then\r\nConnection: close\r\n\r\nok"


async def test_an_h2c_upgrade_is_served_as_http11(rig):
    backend = await rig.backend(echo)
    await rig.start(backend)
    fields = ("Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AA")
    assert (await rig.ask("POST", "/", *fields, body=b"whole")).body == b"/whole"
    assert backend.requests[0].get("Upgrade") is None


async def test_pipelined_requests_are_answered_in_order(rig):
    await rig.start(await rig.backend(echo), await rig.backend(echo), limits={"head_bytes": 256})
    client = await rig.connect()
    for number in range(200):
        client.send("POST", f"/{number}", body=b"x" * (number % 3))
    assert [(await client.reply()).body for _ in range(200)] == [
        b"/%d" % n + b"x" * (n % 3) for n in range(200)
    ]


async def test_a_refusal_does_not_swallow_the_pipelined_request_after_it(rig):
    await rig.start(await rig.backend(echo), routes=[{"json": {"n": 1}}])
    client = (await rig.connect()).send("POST", size=-1, body=b'{"n": 1}').send("GET", "/next")
    assert (await client.reply()).refusal == (400, "bad_size")
    assert (await client.reply()).body == b"/next"


async def test_httpbin_answers_the_same_through_the_proxy(rig, monkeypatch):
    # On Python 3.11 only httpbin 0.10.0 installs beside locust, and it needs a name gone from Werkzeug 3.
    monkeypatch.setattr("werkzeug.http.parse_authorization_header", Authorization.from_header, raising=False)
    import httpbin

    server = make_server("127.0.0.1", 0, httpbin.app, threaded=True)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    direct = f"http://127.0.0.1:{server.port}"
    paths = """/get?a=1&a=2&b /anything/a%2Fb /html /encoding/utf8 /image/png
        /image/jpeg /gzip /deflate /range/99
        /drip?duration=0&delay=0 /status/204 /status/304 /status/418 /status/500 /redirect/2
        /cookies/set?a=1&b=2 /response-headers?k=1&k=2 /basic-auth/a/b /etag/a /stream/3 /missing"""
    cases = [(method, path, None) for path in paths.split() for method in ("GET", "HEAD")]
    cases += [(method, "/anything", bytes(range(256)) * 300) for method in ("POST", "PUT", "PATCH", "DELETE")]
    # httpbin echoes the request's fields, so the direct request carries those that the proxy adds.
    added = {"X-Forwarded-For": "127.0.0.1", "X-Forwarded-Proto": "http", "X-Forwarded-Host": "test"}

    async def fetch(base, fields):
        seen = []
        async with httpx.AsyncClient(
            base_url=base, trust_env=False, headers={"Host": "test", **fields}
        ) as client:
            del client.headers["Connection"]
            for method, path, body in cases:
                reply = await client.request(method, path, content=body)
                per_hop = ("date", "connection", "transfer-encoding")
                kept = [field for field in reply.headers.multi_items() if field[0] not in per_hop]
                seen.append((method, path, reply.status_code, kept, reply.content))
        return seen

    try:
        await rig.start(direct, backend_header=False)
        expected = await fetch(direct, {**added, "Via": "1.1 cardlb"})
        for through, straight in zip(await fetch(rig.server.front.url, {}), expected, strict=True):
            if through[1] == "/stream/3":  # it echoes the fields in the order that they came
                through, straight = ((*seen[:4], sorted(seen[4])) for seen in (through, straight))
            assert through == straight
    finally:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize(
    ("name", "known", "status"),
    [("127.0.0.1", True, 200), ("other.test", True, 502), ("127.0.0.1", False, 502)],
)
async def test_an_https_backend_is_verified(rig, tmp_path, name, known, status):
    authority, tls = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(tls)
    (authority if known else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    backend = await rig.backend(echo, tls)
    await rig.start(backend, tls={"backend_ca": tmp_path / "ca.pem"})
    replies = [await rig.ask("POST", body=b"x" * 300_000) for _ in range(2)]
    assert [reply.status for reply in replies] == [status] * 2
    if status == 200:
        assert replies[1].body == b"/" + b"x" * 300_000
        await rig.probe(backend)
    else:
        assert (b"certificate" in replies[0].body, backend.requests, backend.probes) == (True, [], 0)


async def test_tls_on_the_listener(rig, tmp_path):
    authority, tls = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(tls)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    backend = await rig.backend(echo)
    await rig.start(backend, tls={"cert": tmp_path / "cert.pem"}, limits={"reply_buffer_bytes": 1024})
    client, body = await rig.connect(tls), b"x" * 3_000_000
    for option in ("keep-alive", "close"):
        assert (
            await client.send("POST", "/", f"Connection: {option}", body=body).reply()
        ).body == b"/" + body
    assert (await client.read(), backend.requests[0].get("X-Forwarded-Proto")) == (b"", "https")


async def test_a_websocket_is_tunnelled_outside_the_ledger(rig):
    async def repeat(socket):
        async for message in socket:
            await socket.send(message)

    def plain(socket, request):
        return None if "Upgrade" in request.headers else socket.respond(200, "plain")

    async with serve(repeat, "127.0.0.1", 0, process_request=plain) as server:
        await rig.start(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        async with connect(f"ws://127.0.0.1:{rig.server.front.port}", proxy=None, compression=None) as socket:
            for message in ("text", bytes(1_000_000)):
                await socket.send(message)
                assert await socket.recv() == message
            assert ((await rig.state())["outstanding"], (await rig.ask()).body) == (0, b"plain")
        assert socket.close_code == 1000
        await rig.assert_ledger_is_zero()


async def test_a_tunnel_delivers_the_first_and_last_bytes_of_its_client(rig):
    received = asyncio.get_running_loop().create_future()

    async def switch(reader, writer):
        writer.write(b"HTTP/1.1 101 Switching Protocols\r\n\r\n")
        received.set_result(await reader.read())

    await rig.start(await rig.raw_backend(switch))
    client = (await rig.connect()).send("GET", "/", *UPGRADE).write(b"first")
    await client.read(b"\r\n\r\n")
    client.write(bytes(3_000_000)).writer.write_eof()
    assert await asyncio.wait_for(received, 10) == b"first" + bytes(3_000_000)


async def test_a_run_of_messages_that_each_close_their_connection(rig):
    async def answer(request, writer):
        head = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: %d\r\n\r\n" % len(request.body)
        writer.write(head + request.body)

    await rig.start(await rig.backend(answer))
    for length in range(1234, 1274):
        reply = await rig.ask("POST", "/", "Connection: close", body=bytes(length))
        assert (reply.status, len(reply.body)) == (200, length)
