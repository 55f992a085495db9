"""A route with `merge` gives the lists of all pools as one."""

import gzip
import json
import logging
import zlib

import pytest

from tests.service.rig import dead_url, hang_up, reset, until

MOST_BYTES = 4 * 2**20
ROUTES = [{"path": "/v1/models", "merge": True}, {"path": "/b", "pool": "b"}]


def reply(body, status=200, fields=b""):
    return b"HTTP/1.1 %d Why\r\n%bContent-Length: %d\r\n\r\n%b" % (status, fields, len(body), body)


def models(*names):
    return json.dumps({"object": "list", "data": [{"id": name} for name in names]}).encode()


def listed(message):
    assert (message.status, message.all("Content-Type")) == (200, ["application/json"])
    return [model["id"] for model in json.loads(message.body)["data"]], message.get("X-Cardlb-Missing")


async def start(rig, first=None, second=None, **settings):
    """The pools default and b, with one backend each."""
    a, b = await rig.backend(first or reply(models("a"))), await rig.backend(second or reply(models("b")))
    await rig.start(a, pools={"b": {"backends": [b.url]}}, routes=ROUTES, **settings)
    return a, b


async def ask(rig, *fields, **options):
    return await rig.ask("GET", "/v1/models", *fields, **options)


async def silent(request, writer):
    pass


async def chunks_without_end(request, writer):
    writer.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")
    while True:
        writer.write(b"10000\r\n%b\r\n" % (b" " * 0x10000))
        await writer.drain()


async def cut_short(request, writer):
    writer.write(reply(models("b"))[:-5])
    writer.close()


async def ends_by_closing(request, writer):
    writer.write(b"HTTP/1.1 103 Early\r\n\r\nHTTP/1.0 200 OK\r\n\r\n" + models("b"))
    writer.close()


async def test_it_passes_full_queues_and_takes_no_slot(rig):
    async def answer(request, writer):
        if request.head.method == b"GET":
            writer.write(reply(models("both", str(writer.get_extra_info("sockname")[1]))))

    a, b = await start(rig, answer, answer, limits={"queued_requests": 1})
    for path in ("/a", "/b") * 2:
        await rig.submit("POST", path, body=b"{}")
    client = await rig.connect()
    for _ in range(3):
        client.send("GET", "/v1/models")
    for _ in range(3):
        assert listed(await client.reply()) == (["both", str(a.port), str(b.port)], None)
    assert (rig.outstanding(), rig.seen(a).active, rig.seen(b).active) == (4, 1, 1)


async def test_each_pool_gets_the_credentials_and_nothing_that_would_shorten_its_list(rig):
    own = b'ETag: "1"\r\nAccess-Control-Allow-Origin: *\r\nCache-Control: max-age=9\r\nConnection: close\r\n'
    backends = await start(rig, reply(models("a"), fields=own), host_header="backend")
    fields = [
        "Authorization: Bearer k",
        "Cookie: c=1",
        "Accept-Encoding: br",
        'If-None-Match: "1"',
        "Range: bytes=0-1",
    ]
    message = await rig.ask("GET", "/v1/models?all=1", *fields, "Connection: keep-alive", body=b"{}")
    assert listed(message) == (["a", "b"], None)
    names = ("ETag", "Access-Control-Allow-Origin", "Cache-Control", "Connection")
    assert [message.all(name) for name in names] == [[], ["*"], ["no-store"], []]
    for backend in backends:
        (request,) = backend.requests
        sent = [request.get(field.partition(":")[0]) for field in fields]
        assert sent == ["Bearer k", "c=1", "identity", None, None]
        assert (request.head.target, request.body) == (b"/v1/models?all=1", b"")
        assert (request.get("Host"), request.get("X-Forwarded-For")) == (backend.url[7:], "127.0.0.1")


@pytest.mark.parametrize(
    "second",
    [
        reply(gzip.compress(models("b")), fields=b"Content-Encoding: gzip\r\n"),
        reply(zlib.compress(models("b")), fields=b"Content-Encoding: deflate\r\n"),
        b'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n[{\r\nb\r\n"id": "b"}]\r\n0\r\n\r\n',
        reply(models("b").ljust(MOST_BYTES)),
        ends_by_closing,
    ],
    ids=["gzip", "deflate", "chunked", "largest", "closed"],
)
async def test_a_list_may_come_in_any_framing_or_coding(rig, second):
    await start(rig, second, reply(models("c")))
    message = await ask(rig)
    assert (listed(message), message.get("Content-Encoding")) == ((["b", "c"], None), None)


FAULTS = {
    "401": reply(b"{}", 401),
    "500": reply(models("b"), 500),
    "302": reply(b"", 302),
    "not_a_list html": reply(b"<html>"),
    "not_a_list broken": reply(models("b"), fields=b"Content-Encoding: gzip\r\n"),
    "not_a_list brotli": reply(b"?", fields=b"Content-Encoding: br\r\n"),
    "bad_reply": b"hello\r\n\r\n",
    "backend_closed at once": hang_up,
    "backend_closed later": cut_short,
    "list_too_large stated": reply(models("b").ljust(MOST_BYTES + 1))[:200],
    "list_too_large endless": chunks_without_end,
    "list_too_large packed": reply(
        gzip.compress(b" " * 2 * MOST_BYTES), fields=b"Content-Encoding: gzip\r\n"
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_a_pool_that_gives_no_list_is_named_and_the_others_come(rig, fault):
    _, b = await start(rig, second=FAULTS[fault])
    assert listed(await ask(rig)) == (["a"], f"b={fault.split()[0]}")
    assert (rig.seen(b).active, rig.proxy.buffers.memory) == (0, 0)
    metrics = (await rig.admin.get("/metrics")).text
    assert 'cardlb_errors_total{cause="missing_from_merge",pool="b"} 1.0' in metrics


async def test_a_slow_pool_is_left_out_in_its_own_time_and_stays_healthy(rig):
    a, b = await rig.backend(reply(models("a"))), await rig.backend(silent)
    await rig.start(a, pools={"b": {"backends": [b.url], "timeouts": {"merge": 0.05}}}, routes=ROUTES)
    assert listed(await ask(rig)) == (["a"], "b=merge_timeout")
    assert (rig.seen(b).usable, rig.seen(b).active) == (True, 0)
    await until(lambda: not b.writers)


async def test_pools_that_are_down_empty_or_drained_are_not_waited_for(rig, caplog):
    b, drained = await rig.backend(reply(models("b"))), await rig.backend()
    pools = {"down": [dead_url()], "b": [b.url], "empty": [], "drained": [drained.url]}
    await rig.start(pools={name: {"backends": urls} for name, urls in pools.items()}, routes=ROUTES)
    await rig.admin.post(f"/v1/backends/{drained.url}/drain?pool=drained")
    assert listed(await ask(rig)) == (["b"], "down=no_backend, empty=no_backend, drained=no_backend")
    assert not any(
        "pool default" in each.message for each in caplog.records if each.levelno >= logging.WARNING
    )


@pytest.mark.parametrize("fault", ["dead", "closes", "busy"])
async def test_another_backend_of_the_pool_is_asked(rig, fault):
    bad = await rig.backend(hang_up if fault == "closes" else reply(b"", 503))
    await rig.start(bad, await rig.backend(reply(models("a"))), routes=ROUTES[:1])
    if fault == "dead":
        await bad.kill()
    assert (listed(await ask(rig)), rig.proxy.counts["retry"]) == ((["a"], None), 1)


async def test_no_more_than_three_backends_are_asked(rig):
    await rig.start(*[await rig.backend(reply(b"oops", 500)) for _ in range(5)], routes=ROUTES[:1])
    message = await ask(rig)
    assert (message.status, message.body) == (500, b"oops")
    assert sorted(len(backend.requests) for backend in rig.backends) == [0, 0, 1, 1, 1]


async def test_an_idle_connection_that_was_closing_costs_no_list(rig):
    used = set()

    async def once(request, writer):
        writer.close() if writer in used else writer.write(reply(models("b")))
        used.add(writer)

    await start(rig, second=once)
    assert [listed(await ask(rig)) for _ in range(3)] == [(["a", "b"], None)] * 3


@pytest.mark.parametrize("first", ["500", "not_a_list html", "backend_closed at once"])
async def test_with_no_list_the_client_gets_a_workers_own_401(rig, first):
    await start(rig, FAULTS[first], reply(b'{"error": "bad key"}', 401, b"WWW-Authenticate: Bearer\r\n"))
    message = await ask(rig)
    assert (message.status, message.body, message.get("WWW-Authenticate")) == (
        401,
        b'{"error": "bad key"}',
        "Bearer",
    )
    assert message.get("X-Cardlb-Missing") == f"default={first.split()[0]}, b=401"


async def test_with_no_list_our_own_answer_names_each_cause_and_beats_a_404(rig):
    _, b = await start(rig, reply(b"", 404), reply(b"<html>"))
    message = await ask(rig)
    assert (message.refusal, b"(default=404, b=not_a_list)" in message.body) == ((502, "not_a_list"), True)
    b.reply = reply(b"", 404)
    assert (await ask(rig)).status == 404


async def test_large_lists_are_refused_while_memory_is_full(rig):
    await start(rig, second=reply(models("b").ljust(2**20)), limits={"memory_bytes": 2**16})
    assert listed(await ask(rig)) == (["a"], "b=buffers_full")


async def test_head_http_1_0_and_other_methods(rig):
    a, b = await start(rig)
    client = await rig.connect()
    head = await client.send("HEAD", "/v1/models").reply("HEAD")
    whole = await client.send("GET", "/v1/models").reply()
    assert (head.status, head.body, head.get("Content-Length")) == (200, b"", str(len(whole.body)))
    old = await (await rig.connect()).write(b"GET /v1/models HTTP/1.0\r\n\r\n").read()
    assert (b"Connection: close\r\n" in old, old.partition(b"\r\n\r\n")[2]) == (True, whole.body)
    for method in ("POST", "DELETE", "OPTIONS"):
        assert (await rig.ask(method, "/v1/models", body=b"{}")).get("X-Cardlb-Backend") == a.url
    assert [request.head.method for request in b.requests] == [b"GET"] * 3


async def test_a_body_that_never_ends_is_not_waited_for(rig):
    await start(rig, limits={"request_buffer_bytes": 10})
    client = (await rig.connect()).send("GET", "/v1/models", "Transfer-Encoding: chunked")
    message = await client.write(b"20\r\n%b\r\n" % (b"x" * 32) * 3).reply()
    assert (listed(message), message.get("Connection")) == ((["a", "b"], None), "close")


async def test_a_path_that_may_be_a_jobs_goes_to_no_pool(rig):
    a, b = await start(rig)
    assert (await rig.ask("GET", "/b/../v1/models")).refusal == (400, "malformed")
    assert a.requests == b.requests == []


@pytest.mark.parametrize("cancel", [False, True])
async def test_a_client_that_leaves_ends_it_all(rig, cancel):
    _, b = await start(rig, second=reply(models("b"))[:-5], cancel=cancel, timeouts={"merge": 600})
    client = (await rig.connect()).send("GET", "/v1/models")
    await until(lambda: b.requests and rig.proxy.buffers.memory)
    client.writer.close() if cancel else reset(client.writer)
    await until(lambda: not (b.writers or rig.seen(b).active or rig.proxy.buffers.memory))
    assert 'cardlb_requests_total{code="499"} 1.0' in (await rig.admin.get("/metrics")).text


@pytest.mark.parametrize("event", ["half close", "reload", "drain", "stop"])
async def test_one_that_is_under_way_ends_properly(rig, event):
    _, b = await start(rig)
    b.gate.clear()
    client = (await rig.connect()).send("GET", "/v1/models")
    await until(lambda: b.requests)
    if event == "half close":
        client.writer.write_eof()
        await until(lambda: any(each.half_closed for each in rig.proxy.connections))
    elif event == "reload":
        rig.settings |= {"pools": {}, "routes": []}
        rig.server.commands.reload()
    else:
        rig.server.stop()
    if event == "stop":
        rig.server.stop()
        assert (await client.reply()).refusal == (503, "shutting_down")
        return
    b.gate.set()
    message = await client.reply()
    assert (listed(message), message.get("Connection")) == (
        (["a", "b"], None),
        "close" if event == "drain" else None,
    )


async def test_it_is_one_line_of_the_log_and_no_job(rig, tmp_path):
    await start(rig, request_log=(log := tmp_path / "log"))
    await ask(rig)
    await until(lambda: log.read_text().endswith("\n"))
    line = json.loads(log.read_text())
    fields = ("path", "status", "pool", "backend", "service", "error")
    assert [line[name] for name in fields] == ["/v1/models", 200, "default", None, None, None]
    assert [pool.learning.jobs for pool in rig.proxy.pools] == [0, 0]
