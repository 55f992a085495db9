"""Which pool a request goes to, and whether it takes a slot."""

import json

import pytest

from cardlb_service.config.settings import Config
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.wire.body_fields import BodyFields
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.json_fields import JsonFields
from tests.service.rig import OK, until

UPGRADE = (
    "Connection: Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: AA==",
)


def route_of(routes, target="/", *fields, method="GET", body=None):
    config = Config(backends=["a"], pools={"other": {"backends": ["b"]}}, routes=routes)
    lines = [f"{method} {target} HTTP/1.0", *fields, "", ""]
    request, found = RequestHead("\r\n".join(lines).encode()), BodyFields(JsonFields(body or b""))
    return Proxy(config).router.examine(request, None, found, None)[0]


@pytest.mark.parametrize(
    ("conditions", "fits", "does_not"),
    [
        ({"method": "post"}, {"method": "POST"}, {"method": "PUT"}),
        ({"method": ["GET", "HEAD"]}, {"method": "HEAD"}, {"method": "GETS"}),
        ({"path": "/v1/*/a[b]"}, {"target": "/v1/x/y/a[b]?q"}, {"target": "/v1/x/ab"}),
        ({"path": "/café"}, {"target": "//x/../caf%C3%A9;v=1"}, {"target": "/café/"}),
        ({"host": "*.Example"}, {"field": "Host: A.example.:8080"}, {"field": "Host: a.example.org"}),
        ({"host": "a:81"}, {"field": "Host: a:81"}, {"field": "Host: a:82"}),
        ({"header": {"X-Team": "a*"}}, {"field": "x-team: ab"}, {"field": "X-Team: Ab"}),
        ({"header": {"X-Team": "*"}}, {"field": "X-Team:"}, {"field": "X-Other: a"}),
        (
            {"json": {"model": "big-*"}},
            {"body": b'\xef\xbb\xbf{"model": "big-\\u0031"}'},
            {"body": b'{"a": {"model": "big-1"}}'},
        ),
        ({"json": {"a": {"b": True}}}, {"body": b'{"a": {"b": true}, "c": NaN}'}, {"body": b'{"a": [true]}'}),
        ({"json": {"a.1": 7}}, {"body": b'{"a": [0, 7]}'}, {"body": b'{"a": [7]}'}),
        ({"json": {"a": "*"}}, {"body": b'{"a": ""}'}, {"body": b'{"a": ' + b"[" * 100_000}),
        ({"json": {"a": "x"}}, {"body": b'{"a": "y", "a": "x"}'}, {"body": b'{"a": "x"'}),
        ({"method": "PUT", "path": "/a"}, {"method": "PUT", "target": "/a"}, {"method": "PUT"}),
    ],
)
def test_each_condition(conditions, fits, does_not):
    def pool_of(target="/", field="A: b", **rest):
        return route_of([{**conditions, "pool": "other"}], target, field, **rest).pool.name

    assert (pool_of(**fits), pool_of(**does_not)) == ("other", "default")


def test_the_first_route_that_fits_wins():
    routes = [{"path": "/a/b"}, {"path": "/a/*", "pool": "other"}]
    assert [route_of(routes, path).pool.name for path in ("/a/b", "/a/c")] == ["default", "other"]


@pytest.mark.parametrize(
    "path",
    [
        "/cheap/../render",
        "/cheap/%2e%2E/render",
        "/cheap/..%2Frender",
        "/cheap%2f..%2frender",
        "/cheap/..;/render",
        "/cheap/..\\render",
        "/cheap/%252e%252e/render",
        "/cheap/a%2Fb/../../render",
        "/cheap//../render",
        "/render/../cheap/a",
        "/cheap%2Fa",
        "/cheap/%00",
        "/render#.css",
        "/render;.css",
        "/render?.css",
        "/render/..;/cheap/a",
        "/cheap/a/%5c..",
    ],
)
def test_no_spelling_passes_for_a_route_with_no_slot(path):
    assert route_of([{"path": ["/cheap/*", "*.css"], "slot": False}], path).slot


@pytest.mark.parametrize(
    "path", ["/%72ender", "//render", "/a/../render", "/./render", "/RENDER", "/render/"]
)
def test_no_spelling_slips_past_a_route_to_one_with_no_slot(path):
    assert route_of([{"path": "/render"}, {"slot": False}], path).slot


@pytest.mark.parametrize(
    "path", ["/cheap/", "/cheap/a%20b", "/%63heap/A", "/cheap/a%2Fb", "/cheap/.well-known"]
)
def test_honest_spellings_keep_their_route(path):
    assert not route_of([{"path": "/cheap/*", "slot": False}, {"path": "*"}], path).slot


def test_a_hostile_text_cannot_make_a_pattern_backtrack():
    assert route_of([{"path": "/*a*a*a*a*a*a*b", "pool": "other"}], "/" + "a" * 60_000).pool.name == "default"


async def test_pages_and_preflights_pass_while_every_slot_is_taken(rig):
    async def answer(request, writer):
        if request.head.method == b"POST":
            await jobs.gate.wait()
        writer.write(OK)

    backend, jobs = await rig.backend(answer), await rig.backend()
    routes = [{"method": "OPTIONS", "slot": False}, {"path": "/cheap/*", "slot": False}]
    await rig.start(backend, routes=routes, limits={"queued_requests": 2})
    jobs.gate.clear()
    waiting = [
        await rig.submit("POST"),
        await rig.submit("GET", "/cheap/../render"),
        await rig.submit("POST"),
    ]
    for method, target in (("OPTIONS", "/render"), ("GET", "/cheap/%61")):
        assert (await rig.ask(method, target, size="no number")).status == 200
    assert ((await rig.state())["learning"]["jobs"], len(backend.requests)) == (3, 3)
    jobs.gate.set()
    assert [(await client.reply()).status for client in waiting] == [200] * 3
    assert [request.head.target for request in backend.requests[2:4]] == [b"/cheap/%61", b"/cheap/../render"]
    await rig.assert_ledger_is_zero()


async def test_a_get_dressed_as_a_websocket_waits_its_turn_and_keeps_its_slot(rig):
    backend = await rig.backend()
    await rig.start(backend)
    backend.gate.clear()
    running, dressed = await rig.submit("GET", "/1", *UPGRADE), await rig.submit("GET", "/2", *UPGRADE)
    await until(lambda: backend.requests)
    running.writer.transport.abort()
    rig.skip(10)
    assert ((await rig.state())["outstanding"], len(backend.requests)) == (2, 1)
    backend.gate.set()
    assert (await dressed.reply()).status == 200


async def test_each_model_has_its_own_workers(rig):
    small, big = await rig.backend(), await rig.backend()
    routes = [{"json": {"model": "big-*"}, "pool": "big"}, {"json": {"model": "small"}, "pool": "small"}]
    pools = {"big": {"backends": [big.url]}, "small": {"backends": [small.url], "limits": {"body_bytes": 99}}}
    await rig.start(pools=pools, routes=routes, limits={"json_bytes": 6_000_000})

    async def post(model, length, chunked=False):
        body = json.dumps({"image": '"model": "small" ' * (length // 21), "model": model}).encode()
        if not chunked:
            return await rig.ask("POST", body=body), body
        client = (await rig.connect()).send("POST", "/", "Transfer-Encoding: chunked")
        return await client.write(b"1\r\n \r\n%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)).reply(), b" " + body

    for length, chunked in ((0, False), (5_000_000, False), (5_000_000, True)):
        reply, body = await post("big-1", length, chunked)
        assert (reply.get("X-Cardlb-Backend"), big.requests[-1].body == body) == (big.url, True)
    assert (await post("small", 0))[0].get("X-Cardlb-Backend") == small.url
    for refused in (
        await post("small", 999),
        await post("big-1", 7_000_000),
        await post("big-1", 7_000_000, True),
    ):
        assert refused[0].refusal == (413, "body_too_large")
    for unknown in (
        (await post("other", 0))[0],
        await rig.ask(),
        await rig.ask("PUT", body=bytes(7_000_000)),
    ):
        assert (unknown.refusal, b"no route" in unknown.body) == ((404, "no_route"), True)
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("setting", ["client", "backend"])
async def test_a_worker_that_accepts_only_its_own_name(rig, setting):
    async def picky(request, writer):
        writer.write(
            OK if request.all("Host") == [f"127.0.0.1:{backend.port}"] else OK.replace(b"200", b"403")
        )

    backend = await rig.backend(picky)
    await rig.start(backend, host_header=setting)
    assert (await rig.ask()).status == (200 if setting == "backend" else 403)
    assert backend.requests[0].get("X-Forwarded-Host") == "test"
