"""Warmth over real sockets: every kind of body, a queue waiting, a restart, and replicas on a real Redis."""

import asyncio
import gzip
import json
import random

import httpx
import pytest

from tests.service.rig import OK, until

QUIET = {"learning": {"tune": False}, "size": {"predict": False}}
MODELS = ["alpha", "bravo", "charlie"]


def load_models(backend, swap=0.04):
    loaded = None

    async def run(request, writer):
        nonlocal loaded
        model = json.loads(request.body)["model"]
        backend.swaps.append(model != loaded)
        loaded = model
        await asyncio.sleep(0.01 + swap * backend.swaps[-1])
        writer.write(OK)

    backend.reply, backend.swaps = run, []
    backend.gate.set()


async def play_until(group, done, models=MODELS):
    chance = random.Random(1)

    async def user(replica):
        client = await replica.connect()
        while not done():
            client.send("POST", body=json.dumps({"model": chance.choice(models)}).encode())
            assert (await client.reply()).status == 200
            await asyncio.sleep(chance.expovariate(20))

    async with asyncio.timeout(60):
        await asyncio.gather(*(user(group[number % len(group)]) for number in range(4)))


@pytest.mark.parametrize("count", [1, 2], ids=["alone", "replicas"])
async def test_with_no_setting_the_swaps_all_but_end(rig, replicas, count):
    if count == 1:
        await rig.start(*[await rig.backend() for _ in MODELS], **QUIET)
    group = [rig] if count == 1 else await replicas(count, len(MODELS), "proxy", **QUIET)
    for backend in rig.backends:
        load_models(backend)
    await play_until(group, lambda: all(replica.proxy.pool.learning.plan.warm for replica in group))
    for backend in rig.backends:
        backend.swaps.clear()
    await play_until(group, lambda: sum(len(backend.swaps) for backend in rig.backends) > 150)
    assert sum(sum(backend.swaps) for backend in rig.backends) < 40  # by chance it would be 100
    for replica in group:
        (source,) = (await replica.state())["learning"]["warmth"]["sources"]
        assert (source["name"], source["keeps"]) == ("json:model", 1)
        await replica.assert_ledger_is_zero()


def padded(size):
    return lambda model: {"json": {"image": "A" * size, "model": model}}


def conversation(opening):
    turns = dict.fromkeys(MODELS, 0)

    def next_turn(user):
        turns[user] += 1
        return {"json": {"messages": ["A" * opening, user * (1000 + opening), *["and?"] * turns[user]]}}

    return next_turn


def zipped(model):
    return {
        "content": gzip.compress(json.dumps({"model": model}).encode()),
        "headers": {"Content-Encoding": "gzip"},
    }


def chunked(model):
    async def pieces():
        yield b'{"model": '
        yield b'"%b"}' % model.encode()

    return {"content": pieces()}


def after_a_file(size):
    parts = {"audio": ("a.wav", bytes(size)), "model": None, "prompt": (None, "word " * 1000)}
    return lambda model: {"files": parts | {"model": (None, model)}}


@pytest.mark.parametrize(
    ("warm", "request_for"),
    [
        *(("json:model", padded(size)) for size in (10, 50_000, 500_000, 5_000_000)),
        ("json:model", zipped),
        ("json:model", chunked),
        *(("form:model", after_a_file(size)) for size in (200_000, 3_000_000)),
        ("form:model", lambda model: {"data": {"model": model}}),
        ("header:X-Model", lambda model: {"headers": {"X-Model": model}}),
        ("prefix", conversation(0)),
        ("prefix", conversation(100_000)),
    ],
    ids=[
        "short",
        "50kB",
        "500kB",
        "5MB",
        "gzip",
        "chunked",
        "multipart",
        "long-multipart",
        "form",
        "header",
        "chat",
        "long-chat",
    ],
)
async def test_a_named_source_keeps_each_model_on_its_backend_from_the_first_job(rig, warm, request_for):
    await rig.start(*[await rig.backend() for _ in MODELS], warm=warm, **QUIET)
    async with httpx.AsyncClient(base_url=rig.server.front.url, trust_env=False) as client:

        async def send(model):
            return model, (await client.post("/", **request_for(model))).headers["X-Cardlb-Backend"]

        async def serve(models):
            """Each backend comes free in turn, with any jobs past the third waiting."""
            jobs = []
            for backend in rig.backends:
                backend.gate.clear()
            for model in models:
                jobs.append(asyncio.create_task(send(model)))
                await until(lambda: rig.outstanding() == len(jobs))
            rig.clock.offset += 0.5
            for backend in rig.backends:
                backend.gate.set()
                await until(lambda: not rig.seen(backend).jobs)  # noqa: B023
            return await asyncio.gather(*jobs)

        pairs = {*await serve(MODELS), *await serve([*MODELS[::-1], *MODELS[::-1]])}
    assert len(pairs) == len({backend for _, backend in pairs}) == len(MODELS)
    await rig.assert_ledger_is_zero()


async def test_a_backend_that_restarts_is_cold(rig):
    await rig.start(backend := await rig.backend(), warm="json:model", **QUIET)

    async def believed_cold():
        backend.gate.clear()
        client = await rig.submit("POST", body=b'{"model": "a"}')
        await until(lambda: rig.seen(backend).workers[0].running)
        cold = rig.seen(backend).workers[0].running.cold > 0
        backend.gate.set()
        assert (await client.reply()).status == 200
        return cold

    assert [await believed_cold(), await believed_cold()] == [True, False]
    await backend.kill()
    await until(lambda: rig.skip(2) or not rig.seen(backend).usable)
    await backend.start()
    await until(lambda: rig.skip(2) or rig.seen(backend).usable)
    assert await believed_cold()


async def test_a_reload_turns_it_off_and_on(rig):
    await rig.start(await rig.backend(), warm="json:model", **QUIET)
    for warm, state in ((False, "off"), ("auto", "nothing_found"), (["prefix"], "in_use")):
        rig.settings["warm"] = warm
        rig.server.reload()
        await until(lambda: rig.proxy.pool.learning._own_plan.context.warm == rig.proxy.pool.marker.wanted)
        assert (await rig.state())["learning"]["warmth"]["state"] == state
