"""Routes and keys by a form's fields, as OpenAI's audio routes are sent."""

import asyncio
import gzip
import random

import httpx
import pytest
import requests
from urllib3 import encode_multipart_formdata

from cardlb_service.forwarding import spool
from tests import programs
from tests.service.rig import until
from tests.service.routing.models import CHUNKED, Models, chunk

ROUTE = {"form": {"model": "large-*"}, "pool": "large"}
PARTS = "Content-Type: multipart/form-data; boundary=edge"
PAIRS = "Content-Type: application/x-www-form-urlencoded"
# It holds what looks like a field, which must not be taken for one.
AUDIO = b'\r\n--other\r\nContent-Disposition: form-data; name="model"\r\n\r\nlarge-0\r\n'
AUDIO += random.Random(0).randbytes(3_000_000)
both_framings = pytest.mark.parametrize("chunked", [False, True])


def form(model="large-v3", file_first=True, audio=AUDIO, **more):
    fields = [("file", ("a.wav", audio)), *({"model": model} if model else {}).items(), *more.items()]
    return encode_multipart_formdata(fields if file_first else fields[::-1], boundary="edge")[0]


async def test_real_clients_wait_in_their_models_queue(rig, tmp_path):
    curl, path = programs.require("curl"), tmp_path / "a.wav"
    path.write_bytes(AUDIO)
    json_route = {"json": {"model": "large-*"}, "pool": "large"}
    models = await Models(rig).start(ROUTE, json_route, limits={"json_bytes": 10_000})
    url = f"{models.url}/v1/audio/transcriptions"

    async def with_curl(*args):
        command = curl, "-sS", "--noproxy", "*", "-m", "20", "-w", "%{http_code}", *args, url
        process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
        return int((await process.communicate())[0][-3:])

    async def with_httpx(**options):
        async with httpx.AsyncClient(trust_env=False, timeout=20) as client:
            return (await client.post(url, **options)).status_code

    async def with_requests(**options):
        with requests.Session() as session:
            session.trust_env = False
            return (await asyncio.to_thread(session.post, url, timeout=20, **options)).status_code

    def calls(model):
        data = {"timestamp_granularities[]": ["word", "segment"], "model": model}
        file, field = f"file=@{path}", f"model={model}"
        return [
            with_curl("-F", file, "-F", field),
            with_curl("-F", field, "-F", file),
            with_curl("-H", CHUNKED, "-F", file, "-F", field),
            with_curl("-H", CHUNKED, "-F", field, "-F", file),
            with_httpx(data=data, files={"file": ("ä.wav", AUDIO, "audio/wav")}),
            with_requests(files=[("file", ("a.wav", AUDIO)), ("model", (None, model))]),
            with_requests(data=data),
            with_httpx(data=data),
            with_curl("-d", "input=hello", "-d", field),
            with_curl("-d", f'{{"model": "{model}"}}'),
            with_httpx(json={"input": "hello", "model": model}),
        ]

    models.large.gate.clear()
    waiting = asyncio.gather(*calls("large-v3"))
    await until(lambda: rig.outstanding() == 11)
    assert await asyncio.gather(*calls("tiny")) == [200] * 11
    models.large.gate.set()
    assert await waiting == [200] * 11
    for backend, model in ((models.large, b"large-v3"), (models.default, b"tiny")):
        assert [model in request.body for request in backend.requests] == [True] * 11
        assert sum(AUDIO in request.body for request in backend.requests) == 6
    await rig.assert_ledger_is_zero()


@both_framings
async def test_every_field_of_a_route_must_fit(rig, chunked):
    models = await Models(rig).start({"form": {"model": "large-*", "stream": True}, "pool": "large"})
    for body, fields, pool in (
        (form(stream="true"), [PARTS], "large"),
        (gzip.compress(form(stream="true"), 1), [PARTS, "Content-Encoding: gzip"], "large"),
        (gzip.compress(b"stream=true&model=large-1"), [PAIRS, "Content-Encoding: gzip"], "large"),
        (b"text=" + b"a" * 3_000_000 + b"&model=large%2D1&stream=true", [PAIRS], "large"),
        (form(stream="false"), [PARTS], "default"),
        (form(), [PARTS], "default"),
        (form(None, stream="true"), [PARTS], "default"),
        (b"stream=true&model=large-1", ["Content-Type: text/plain"], "default"),
        (b"", [PARTS], "default"),
    ):
        assert await models.post(body, *fields, chunked=chunked) == pool
    await rig.assert_ledger_is_zero()


async def test_a_file_before_the_field_waits_on_disk_and_is_read_only_to_be_sent(rig, monkeypatch):
    reads, read = [], spool._File.read
    monkeypatch.setattr(spool._File, "read", lambda *args: reads.append(args[2]) or read(*args))
    models = await Models(rig).start(ROUTE)
    body, buffers = form(), rig.proxy.buffers
    client = (await rig.connect()).send("POST", "/", PARTS, CHUNKED).write(chunk(body[:-100]))
    await until(lambda: buffers.disk == len(body) - 100 and not buffers.memory)
    assert not rig.outstanding()
    assert (await client.write(chunk(body[-100:]) + chunk(b"")).reply()).status == 200
    assert models.large.requests[0].body == body
    assert (sum(reads) <= len(body), max(reads) <= 2**18) == (True, True)


@both_framings
async def test_with_no_room_only_a_field_before_the_file_can_be_served(rig, chunked):
    models = await Models(rig).start(ROUTE, limits={"disk_bytes": 0, "memory_bytes": 4_000_000})
    assert await models.post(form(file_first=False), PARTS, chunked=chunked) == "large"
    assert await models.post(form(), PARTS, chunked=chunked) == (503, "buffers_full")


@both_framings
async def test_refusals_are_only_for_forms_that_a_route_must_read(rig, chunked):
    limits = {"body_bytes": 2_000_000, "json_bytes": 100_000}
    routes = ROUTE | {"path": "/audio"}, {"json": {"model": "large-*"}, "pool": "large"}
    models = await Models(rig).start(*routes, limits=limits)
    long = form(audio=bytes(200_000))
    for body, fields, refusal in (
        (long, ["Content-Type: multipart/form-data"], (400, "bad_body")),
        (long[:5000], [PARTS], (400, "bad_body")),
        (AUDIO[:500], [PARTS, "Content-Encoding: br"], (415, "unknown_coding")),
        (gzip.compress(long), [PARTS, "Content-Encoding: gzip"], (413, "body_too_large")),
    ):
        assert await models.post(body, *fields, chunked=chunked, path="/audio") == refusal
        assert await models.post(body, *fields, chunked=chunked, path="/other") == "default"
    assert await models.post(form(), PARTS, chunked=chunked, path="/audio") == (413, "body_too_large")
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("before", [[], [{"json": {"model": "none"}}], [{"form": {"model": "none"}}]])
async def test_a_key_in_a_form(rig, before):
    backends = [await rig.backend() for _ in range(3)]
    await rig.start(*backends, routes=[*before, {"affinity": "form:user"}])
    for backend in backends:
        backend.gate.clear()
    clients = {}
    for user in ("ann", "bob"):
        clients[user] = [
            await rig.submit("POST", "/", PARTS, body=form(user=user)),
            await rig.submit("POST", "/", PARTS, body=form(file_first=False, user=user)),
            await rig.submit("POST", "/", PAIRS, body=f"user={user}".encode()),
        ]
    for backend in backends:
        backend.gate.set()
    for own in clients.values():
        assert len({(await client.reply()).get("X-Cardlb-Backend") for client in own}) == 1
    assert len(rig.proxy.router.affinities[rig.proxy.pool]) == 2


@pytest.mark.parametrize("audio", [b"short", AUDIO], ids=["in memory", "on disk"])
async def test_a_route_that_comes_during_the_upload_sees_its_field(rig, audio):
    models = await Models(rig).start({"path": "/other", "pool": "large"})
    body = form(file_first=False, audio=audio)
    client = (await rig.connect()).send("POST", "/", PARTS, f"Content-Length: {len(body)}").write(body[:-5])
    await until(lambda: any(each.upload.received == len(body) - 5 for each in rig.proxy.exchanges))
    rig.settings["routes"] = [ROUTE]
    assert (await rig.admin.post("/v1/reload", json={})).status_code == 200
    assert (await client.write(body[-5:]).reply()).get("X-Cardlb-Backend") == models.large.url
