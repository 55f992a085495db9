"""`heartbeat`, with raw clients, with OpenAI's, and behind gateways that cut silent connections."""

import asyncio
import contextlib
import gc
import gzip
import json
import socket
import subprocess

import httpx
import openai
import pytest

from cardlb_service.forwarding.exchange import Exchange
from cardlb_service.forwarding.phases import RELAYING
from tests.programs import require
from tests.service.rig import OK, dead_url, hang_up, until

ACCEPT, CHAT, ASKS = "Accept: text/event-stream", "/v1/chat/completions", b'{"stream": true}'
CHUNK = b'data: {"id": "t", "choices": [{"index": 0, "delta": {"content": "Hi"}}]}\n\n'
EVENTS, COMMENT = CHUNK + b"data: [DONE]\n\n", b": waiting\n\n"
HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\n"
STREAM = HEAD + b"X-Own: 1\r\nTransfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(EVENTS), EVENTS)


def reply(status, body, fields=b""):
    return b"HTTP/1.1 %d X\r\n%bContent-Length: %d\r\n\r\n%b" % (status, fields, len(body), body)


def then_close(data):
    async def answer(request, writer):
        writer.write(data)
        writer.close()

    return answer


async def stalled(rig, answer=STREAM, route=None, **settings):
    """One worker with one job. It ends that with OK once its gate opens, and later ones with `answer`."""

    async def respond(request, writer):
        chosen = OK if request.head.target == b"/first" else backend.answer
        writer.write(chosen) if isinstance(chosen, bytes) else await chosen(request, writer)

    backend = await rig.backend(respond)
    backend.answer = answer
    backend.gate.clear()
    await rig.start(backend, **{"routes": [{"heartbeat": 15, **(route or {})}], **settings})
    await rig.submit("GET", "/first")
    await until(lambda: backend.requests)
    return backend


def openai_client(url):
    http = openai.DefaultAsyncHttpxClient(trust_env=False)
    return openai.AsyncOpenAI(base_url=f"{url}/v1", api_key="unused", max_retries=0, http_client=http)


async def chat(url):
    async with openai_client(url) as client:
        stream = await client.chat.completions.create(model="m", messages=[], stream=True)
        return [chunk.choices[0].delta.content async for chunk in stream]


async def test_comments_come_while_it_waits_and_while_it_runs_and_the_reply_continues_them(rig):
    prefill = asyncio.Event()

    async def slow(request, writer):
        await prefill.wait()
        writer.write(STREAM)

    fields = {"Access-Control-Allow-Origin": "*"}
    backend = await stalled(rig, slow, {"affinity": "cookie"}, error_headers=fields)
    client = await rig.submit("POST", CHAT, "Accept-Encoding: gzip, br", body=ASKS)
    for seconds in (10, 5, 10, 5):
        rig.skip(seconds)
    backend.gate.set()
    await until(lambda: len(backend.requests) == 2)
    rig.skip(15)
    prefill.set()
    got = await client.reply()
    assert (got.status, got.get("Content-Type"), got.body) == (200, "text/event-stream", 3 * COMMENT + EVENTS)
    assert (got.get("Access-Control-Allow-Origin"), len(got.all("Set-Cookie"))) == ("*", 1)
    assert backend.requests[1].all("Accept-Encoding") == ["identity"]
    rig.skip(15)
    assert (await client.send("GET", "/first").reply()).body == b"ok"
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize(("answer", "status"), [(STREAM, 200), (reply(401, b"no", b"X-Own: 1\r\n"), 401)])
async def test_a_reply_that_comes_before_the_first_comment_is_passed_on_as_it_is(rig, answer, status):
    backend = await stalled(rig, answer)
    client = await rig.submit("GET", "/", ACCEPT)
    rig.skip(10)
    backend.gate.set()
    got = await client.reply()
    assert (got.status, got.get("X-Own"), COMMENT in got.body) == (status, "1", False)


@pytest.mark.parametrize("waited", [0, 15])
async def test_no_comment_comes_once_the_reply_has_begun(rig, waited):
    go_on = asyncio.Event()

    async def halting(request, writer):
        writer.write(STREAM[:-20])
        await go_on.wait()
        writer.write(STREAM[-20:])

    backend = await stalled(rig, halting)
    client = await rig.submit("GET", "/", ACCEPT)
    rig.skip(waited)
    backend.gate.set()
    await until(lambda: any(exchange.phase is RELAYING for exchange in rig.proxy.exchanges))
    rig.skip(30)
    go_on.set()
    assert (await client.reply()).body == bool(waited) * COMMENT + EVENTS


REQUESTS = [
    (["GET", "/events", ACCEPT], None, True),
    (["POST", "/generate", "Accept: Text/Event-Stream, */*;q=0.1"], b"text", True),
    (["POST", CHAT, "Accept: application/json"], ASKS, True),
    (["POST", CHAT, "Content-Encoding: gzip"], gzip.compress(ASKS), True),
    (["POST", "/completion"], b'{"prompt": "%b", "stream": true}' % (b"x" * 2**21), True),
    (["POST", CHAT], b'{"stream": false, "options": {"stream": true}}', False),
    (["POST", "/api/chat", "Accept: application/json"], ASKS, False),
    (["POST", CHAT, "Accept: application/x-ndjson"], ASKS, False),
    (["POST", "/mcp", "Accept: application/json, text/event-stream"], b"{}", False),
    (["GET", "/events", "Accept: text/html, text/event-stream;q=0"], None, False),
    (["HEAD", "/events", ACCEPT], None, False),
    (["GET", CHAT], None, False),
]


@pytest.mark.parametrize("earlier_routes", [[], [{"json": {"model": "other"}}]])
async def test_only_a_request_for_events_gets_one(rig, earlier_routes):
    await stalled(rig, routes=[*earlier_routes, {"heartbeat": 15}], timeouts={"queue": 20})
    for request, body, beats in REQUESTS:
        client = await rig.submit(*request, body=body)
        rig.skip(15)
        rig.skip(5)
        assert (await client.reply(request[0])).status == (200 if beats else 503), request


async def test_an_upload_gets_no_head_until_it_has_all_come(rig):
    backend = await stalled(rig, limits={"request_buffer_bytes": 2})
    client = (
        (await rig.connect()).send("POST", "/", ACCEPT, "Transfer-Encoding: chunked").write(b"3\r\nabc\r\n")
    )
    await until(lambda: rig.outstanding() == 2)
    rig.skip(15)
    backend.gate.set()
    assert (await client.write(b"0\r\n\r\n").reply()).body == EVENTS


async def test_http_1_0_gets_a_stream_that_ends_with_its_connection(rig):
    backend = await stalled(rig)
    client = (await rig.connect()).write(
        f"GET / HTTP/1.0\r\nConnection: keep-alive\r\n{ACCEPT}\r\n\r\n".encode()
    )
    await until(lambda: rig.outstanding() == 2)
    rig.skip(15)
    backend.gate.set()
    head, _, body = (await client.read()).partition(b"\r\n\r\n")
    assert b"Connection: close" in head and b"chunked" not in head and body == COMMENT + EVENTS


@pytest.mark.parametrize("first_try", [reply(429, b"busy"), hang_up])
async def test_it_is_retried_within_the_same_stream_and_its_key_is_remembered(rig, first_try):
    async def fail_once(request, writer):
        backend.answer = then_close(HEAD + b"Content-Encoding: gzip\r\n\r\n" + gzip.compress(EVENTS))
        writer.write(first_try) if isinstance(first_try, bytes) else await first_try(request, writer)

    route = {"retry": True, "remember": "json:id", "affinity": "path:9"}
    backend = await stalled(rig, fail_once, route, retries={"statuses": [429]})
    client = await rig.submit("POST", CHAT, body=ASKS)
    rig.skip(15)
    backend.gate.set()
    assert ((await client.reply()).body, len(backend.requests)) == (COMMENT + EVENTS, 3)
    assert len(rig.proxy.router.affinities[rig.proxy.pool]) == 1


@pytest.mark.parametrize(
    ("answer", "status", "cause", "message"),
    [
        (None, 503, "queue_timeout", "no worker was free"),
        (reply(400, b'{"error": {"message": "too long"}}'), 400, None, "too long"),
        (reply(500, b"Internal Server Error"), 500, None, "Internal Server Error"),
        (
            reply(200, b"{}", b"Content-Type: application/json\r\n"),
            502,
            "not_an_event_stream",
            "application/json",
        ),
        (b"nonsense\r\n\r\n", 502, "bad_reply", "not valid"),
        (hang_up, 502, "backend_closed", "closed the connection"),
        (then_close(STREAM[: STREAM.index(b"[DONE]") + 2]), 502, "backend_closed", "closed the connection"),
        (
            then_close(HEAD + b"Content-Encoding: gzip\r\n\r\n" + gzip.compress(CHUNK)[:-8]),
            502,
            "backend_closed",
            "closed",
        ),
    ],
    ids=range(8),
)
async def test_openai_raises_on_each_failure_and_its_true_status_is_recorded(
    rig, tmp_path, answer, status, cause, message
):
    log = tmp_path / "log.jsonl"
    backend = await stalled(rig, answer, timeouts={"queue": 20}, request_log=log)
    chatting = asyncio.create_task(chat(rig.server.front.url))
    await until(lambda: rig.outstanding() == 2)
    rig.skip(15)
    rig.skip(0 if answer else 5)
    backend.gate.set()
    with pytest.raises(openai.APIError, match=message) as raised:
        await chatting
    assert type(raised.value) is openai.APIError and raised.value.body["status"] == status
    assert ("retry_after" in raised.value.body) == (status == 503)
    await until(lambda: log.read_text().count("\n") == 2)
    (line,) = (each for each in map(json.loads, log.read_text().splitlines()) if each["path"] == CHAT)
    assert (line["status"], line["error"]) == (status, cause)
    assert f'cardlb_requests_total{{code="{status}"}} 1' in (await rig.admin.get("/metrics")).text
    assert cause is None or rig.proxy.counts[cause] == 1
    await rig.assert_ledger_is_zero()


async def test_a_client_that_leaves_is_dropped_and_leaves_nothing_behind(rig):
    backend = await stalled(rig)
    client = await rig.submit("GET", "/", ACCEPT)
    rig.skip(15)
    await client.read(COMMENT)
    gc.collect()
    gc.disable()  # the proxy collects seldom, so an exchange must be in no cycle
    try:
        before = sum(type(each) is Exchange for each in gc.get_objects())
        client.writer.close()
        await until(lambda: rig.outstanding() == 1)
        assert sum(type(each) is Exchange for each in gc.get_objects()) == before - 1
    finally:
        gc.enable()
    assert len(backend.requests) == 1


async def test_a_stream_and_its_cookie_outlast_a_reload_that_moves_it(rig):
    route = {"heartbeat": 15, "affinity": "cookie"}
    await rig.start(pools={"old": {"backends": [dead_url()]}}, routes=[route | {"pool": "old"}])
    client = (await rig.connect()).send("POST", CHAT, body=ASKS)
    await until(lambda: rig.outstanding())
    rig.skip(15)
    backends = [await rig.backend(STREAM) for _ in range(2)]
    rig.settings |= {"pools": {}, "backends": [backend.url for backend in backends], "routes": [route]}
    rig.server.commands.reload()
    got = await client.reply()
    assert got.body == COMMENT + EVENTS
    await until(lambda: all(rig.seen(backend).healthy for backend in backends))
    await rig.ask("GET", "/", f"Cookie: {got.get('Set-Cookie').partition(';')[0]}")
    assert sorted(len(backend.requests) for backend in backends) == [0, 2]


def nginx(folder, port, url):
    """With its defaults it asks in HTTP/1.0, and buffers the reply."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (folder / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid nginx.pid;
        events {{}}
        http {{
            access_log off;
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            server {{ listen 127.0.0.1:{port}; location / {{ proxy_pass {url}; proxy_read_timeout 1s; }} }}
        }}
    """)
    return [require("nginx"), "-p", folder, "-c", "nginx.conf", "-e", "stderr"]


def haproxy(folder, port, url):
    (folder / "haproxy.cfg").write_text(
        f"listen front\n mode http\n bind 127.0.0.1:{port}\n timeout connect 5s\n timeout client 30s\n"
        f" timeout server 1s\n server one {url.removeprefix('http://')}\n"
    )
    return [require("haproxy"), "-f", folder / "haproxy.cfg", "-n", "100"]


@contextlib.asynccontextmanager
async def gateway(command_of, folder, behind):
    url = dead_url()
    port = int(url.rpartition(":")[2])

    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command_of(folder, port, behind)) as process:
        try:
            await until(listens)
            yield url
        finally:
            process.terminate()


async def test_it_is_served_behind_two_gateways_that_cut_what_is_silent_for_a_second(rig, tmp_path):
    backend = await stalled(rig, route={"heartbeat": 0.2})
    async with (
        gateway(nginx, tmp_path, rig.server.front.url) as inner,
        gateway(haproxy, tmp_path, inner) as outer,
        httpx.AsyncClient(trust_env=False) as plain,
    ):
        chatting = asyncio.create_task(chat(outer))
        await until(lambda: rig.outstanding() == 2)
        for url in (inner, outer):
            assert (await plain.post(url + CHAT, json={"stream": False})).status_code == 504
        backend.gate.set()
        assert await chatting == ["Hi"]
