"""Routes, keys and size tags look into compressed bodies, which reach the backend as they were sent."""

import codecs
import gzip
import json
import random
import threading

import pytest

from cardlb_service.wire import codings
from tests.service.rig import until
from tests.service.routing.models import CHUNKED, Models, chunk
from tests.service.wire.test_codings import PACKERS, zstd_with_window

ROUTE = {"json": {"model": "large-*"}, "pool": "large"}
JSON, GZIP, BR = "Content-Type: application/json", "Content-Encoding: gzip", "Content-Encoding: br"
LIMITS = {"json_bytes": 1_000_000, "request_buffer_bytes": 50_000}
TOO_LARGE, UNKNOWN, BAD = (413, "body_too_large"), (415, "unknown_coding"), (400, "bad_body")
NOISE = b"\x89PNG" + random.Random(0).randbytes(3_000_000)
both_framings = pytest.mark.parametrize("chunked", [False, True])


def document(model="large-1", noise=0, blank=0, **more):
    return json.dumps({"image": NOISE[:noise].hex() + " " * blank, "model": model, **more}).encode()


@both_framings
async def test_each_coding_reaches_its_models_pool(rig, chunked):
    models = await Models(rig).start(ROUTE, limits=LIMITS)
    for coding, pack in PACKERS.values():
        field = f"Content-Encoding: {coding.decode()}"
        for size in ({}, {"blank": 900_000}, {"noise": 20_000}, {"noise": 400_000}):
            assert await models.post(pack(document(**size)), field, chunked=chunked) == "large"
        assert await models.post(pack(codecs.BOM_UTF8 + document()), field, chunked=chunked) == "large"
        assert await models.post(pack(document("small")), field, chunked=chunked) == "default"
        assert await models.post(pack(document(blank=1_000_000)), field, chunked=chunked) == TOO_LARGE
    await rig.assert_ledger_is_zero()


async def test_bodies_wait_in_a_queue_and_arrive_whole(rig):
    models = await Models(rig).start(ROUTE, limits=LIMITS)
    models.large.gate.clear()
    bodies = [gzip.compress(document(noise=n * 40_000)) for n in range(6)]
    clients = [await models.send(body, GZIP, chunked=n % 2) for n, body in enumerate(bodies)]
    await until(lambda: rig.outstanding() == 6)
    assert await models.post(gzip.compress(document("small")), GZIP) == "default"
    models.large.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * 6
    assert {request.body for request in models.large.requests} == set(bodies)
    assert {request.get("Content-Encoding") for request in models.large.requests} == {"gzip"}
    await rig.assert_ledger_is_zero()


@both_framings
@pytest.mark.parametrize("room", [{}, {"disk_bytes": 0}], ids=["disk", "no disk"])
async def test_what_is_no_json_object_passes_at_any_size(rig, chunked, room):
    models = await Models(rig).start(ROUTE, limits=LIMITS | room)
    lines = b"".join(document(noise=n % 900) + b"\n" for n in range(3000))
    for data in (NOISE, bytes(20_000_000), lines, b"[%b]" % document(blank=2_000_000), b""):
        assert await models.post(gzip.compress(data, 1), GZIP, JSON, chunked=chunked) == "default"
    assert await models.post(NOISE, BR, "Content-Type: image/png", chunked=chunked) == "default"
    assert await models.post(b"", GZIP, JSON, chunked=chunked) == "default"


@pytest.mark.parametrize("room", [{}, {"disk_bytes": 0, "memory_bytes": 0, "request_buffer_bytes": 10**7}])
async def test_a_chunked_upload_that_is_no_json_still_streams(rig, room):
    models = await Models(rig).start(ROUTE, limits=LIMITS | room)
    body = gzip.compress(NOISE, 1)
    client = (await rig.connect()).send("POST", "/", GZIP, CHUNKED).write(chunk(body[:100_000]))
    await until(rig.outstanding)
    assert (await client.write(chunk(body[100_000:]) + chunk(b"")).reply()).status == 200
    assert models.default.requests[0].body == body


async def test_too_large_a_body_is_refused_before_it_has_all_come(rig):
    await Models(rig).start(ROUTE, limits=LIMITS)
    start = gzip.compress(document(blank=30_000_000), 1)[:100_000]
    client = (await rig.connect()).send("POST", "/", GZIP, f"Content-Length: {10**9}").write(start)
    reply = await client.reply()
    assert (reply.refusal, b"limits.json_bytes" in reply.body) == (TOO_LARGE, True)


@both_framings
async def test_what_cannot_be_read_is_refused(rig, chunked):
    keyed = {"path": "/keyed", "affinity": "json:model"}
    models = await Models(rig).start({"path": "/free"}, keyed, ROUTE, limits=LIMITS)
    small, long = gzip.compress(document()), gzip.compress(document(noise=200_000))
    for body, fields, refusal in (
        (NOISE[:50], [BR, JSON], UNKNOWN),
        (NOISE, [BR], UNKNOWN),
        (gzip.compress(small), [GZIP, GZIP, JSON], UNKNOWN),
        (zstd_with_window(document(), 27), ["Content-Encoding: zstd", JSON], UNKNOWN),
        (NOISE[:50], [GZIP, JSON], BAD),
        (small[:-4], [GZIP, "Content-Type: text/plain"], BAD),
        (long[:-8] + bytes(8), [GZIP], BAD),
    ):
        for path, expected in (("/", refusal), ("/keyed", refusal), ("/free", "default")):
            assert await models.post(body, *fields, chunked=chunked, path=path) == expected
    reply = await rig.ask("POST", "/", BR, body=NOISE[:50])
    assert (reply.get("Accept-Encoding"), b"'br'" in reply.body) == ("gzip, deflate, zstd", True)
    await rig.assert_ledger_is_zero()


async def test_plain_json_is_read_whatever_coding_it_claims(rig):
    models = await Models(rig).start(ROUTE, limits=LIMITS)
    for coding in ("UTF-8", "identity", "gzip", "deflate", "zstd", "unheard-of"):
        for noise in (0, 200_000):
            assert await models.post(document(noise=noise), f"Content-Encoding: {coding}") == "large"


async def test_a_key_is_the_same_in_any_coding(rig):
    await rig.start(*[await rig.backend() for _ in range(4)], routes=[{"affinity": "json:model"}])
    for user in "abc":
        replies = [await rig.ask("POST", body=document(user))]
        for coding, pack in PACKERS.values():
            body = pack(document(user, blank=100_000))
            replies.append(await rig.ask("POST", "/", f"Content-Encoding: {coding.decode()}", body=body))
        assert len({reply.get("X-Cardlb-Backend") for reply in replies}) == 1
    assert len(rig.proxy.router.affinities[rig.proxy.pool]) == 3


@pytest.mark.parametrize("routes", [[], [ROUTE]])
async def test_a_size_tag_is_read(rig, routes):
    models = await Models(rig).start(*routes, size={"json_field": "pages", "unit": 1}, limits=LIMITS)
    models.default.gate.clear()
    for pages, blank in ((7, 0), (30, 500_000)):
        await rig.submit("POST", "/", GZIP, body=gzip.compress(document("small", blank=blank, pages=pages)))
    assert {exchange.ticket.tag for exchange in rig.proxy.exchanges} == {7, 30}
    models.default.gate.set()


async def test_no_body_is_refused_for_a_size_tag(rig):
    models = await Models(rig).start(size={"json_field": "pages"}, limits=LIMITS)
    assert await models.post(gzip.compress(document(blank=2_000_000, pages=1)), GZIP, JSON) == "default"
    assert await models.post(NOISE[:50], BR, JSON) == "default"
    assert await models.post(NOISE[:50], GZIP, JSON) == "default"


@pytest.mark.parametrize("warm", [False, "auto"])
async def test_little_is_decompressed_on_the_event_loop_and_nothing_without_need(rig, monkeypatch, warm):
    on_loop, elsewhere, decode = [], [], codings.decode

    def counted(*args):
        for piece in decode(*args):
            (on_loop if threading.current_thread() is threading.main_thread() else elsewhere).append(
                len(piece)
            )
            yield piece

    monkeypatch.setattr(codings, "decode", counted)
    models = await Models(rig).start({"path": "/free"}, ROUTE, warm=warm)
    body = gzip.compress(document(blank=5_000_000))
    assert (await models.post(body, GZIP, path="/free"), on_loop) == ("default", [])
    assert bool(elsewhere) == bool(warm)  # the search for warmth is a need too
    elsewhere.clear()
    assert await models.post(body, GZIP) == "large"
    assert sum(on_loop) <= 2**16 + 1 < 5_000_000 < sum(elsewhere)


async def test_clients_may_leave_while_their_bodies_wait_for_a_thread(rig):
    models = await Models(rig).start(ROUTE, limits=LIMITS)
    body, free = gzip.compress(document(noise=100_000)), threading.Event()
    for _ in range(2):
        rig.proxy.buffers.examiner.submit(free.wait, 10)
    clients = [
        await models.send(body, GZIP),
        (await rig.connect()).send("POST", "/", GZIP, CHUNKED).write(chunk(body)),
    ]
    await until(lambda: sum(each.upload.received > 50_000 for each in rig.proxy.exchanges) == 2)
    for client in clients:
        client.writer.transport.abort()
    free.set()
    await rig.assert_ledger_is_zero()
    assert await models.post(body, GZIP) == "large"
