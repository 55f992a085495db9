"""A key in a stream is bound while the stream runs, and holds none of it back."""

import zlib

import pytest

from tests.service.rig import until
from tests.service.routing.streams import ROUTES, Streamer
from tests.service.routing.tasks import where

EVENTS, GZIP = b"Content-Type: text/event-stream\r\n", b"Content-Encoding: gzip\r\n"
FORMS = {
    "events": (EVENTS, [b'event: response.created\ndata: {"response": {"id": "ID"}}\n\n']),
    "late and split": (
        EVENTS,
        [
            b"\xef\xbb",
            b"\xbf: hi\r\n\r",
            b"\ndata: {}\r\n\r\nda",
            b'ta: {"response":\r',
            b'\ndata: {"id": "ID"}}',
        ],
    ),
    "gzip": (EVENTS + GZIP, [b": hi\n\n", b'data: {"response": {"id"', b': "ID"}}\n\n']),
    "ndjson": (
        b"Content-Type: application/x-ndjson\r\n",
        [b'{"queued": 1}\n', b'{"response": {"id": "ID"}}\n'],
    ),
    "no type": (b"", [b'data: {"response": {"id": "ID"}}\n\n']),
}


async def start(rig, **settings):
    await rig.start(*[await rig.backend() for _ in range(3)], routes=ROUTES, **settings)


async def homes(rig, name):
    return {where(await rig.ask("DELETE", f"/responses/{name}")) for _ in range(3)}


@pytest.mark.parametrize("chunked", [True, False])
@pytest.mark.parametrize("form", FORMS)
async def test_a_follow_up_finds_the_backend_while_its_stream_runs_and_jobs_wait(rig, form, chunked):
    await start(rig, policy="fcfs")
    fields, pieces = FORMS[form]
    streamer, expected = Streamer(rig.backends, fields, chunked), {}
    for name in ("r1", "r2", "r3"):
        client, expected[name] = await streamer.open(rig)
        packer = zlib.compressobj(wbits=31)
        for piece in pieces:
            piece = piece.replace(b"ID", name.encode())
            if GZIP in fields:
                piece = packer.compress(piece) + packer.flush(zlib.Z_SYNC_FLUSH)
            await streamer.pass_to(client, piece)
    await rig.submit("POST", "/responses", body=b"{}")
    assert (rig.proxy.pool.waiting, (await rig.state())["affinity_keys"]) == (1, 3)
    for name in ("r3", "r1", "r2"):
        assert await homes(rig, name) == {expected[name]}
    assert "nothing_to_remember" not in rig.proxy.counts


@pytest.mark.parametrize(
    "filler", [b"data: {}\n\n" * 5000, b": " + b"x" * 2**20 + b"\n"], ids=["lines", "bytes"]
)
async def test_past_the_bound_the_stream_goes_on_and_counts_once_as_having_no_key(rig, filler):
    await start(rig)
    streamer = Streamer(rig.backends)
    client, _ = await streamer.open(rig)
    await streamer.pass_to(client, filler)
    await streamer.pass_to(client, b'data: {"response": {"id": "late"}}\n\n')
    streamer.end()
    await rig.assert_ledger_is_zero()
    assert (rig.proxy.counts["nothing_to_remember"], (await rig.state())["affinity_keys"]) == (1, 0)


@pytest.mark.parametrize("chunked", [True, False])
async def test_a_stream_that_ends_with_no_key_is_counted(rig, chunked):
    await start(rig)
    streamer = Streamer(rig.backends, chunked=chunked)
    client, _ = await streamer.open(rig)
    await streamer.pass_to(client, b"data: [DONE]\n\n")
    streamer.end()
    await until(lambda: rig.proxy.counts["nothing_to_remember"] == 1)


async def test_an_error_names_no_key(rig):
    await start(rig)
    for backend in rig.backends:
        backend.reply = b'HTTP/1.1 400 \r\nContent-Length: 23\r\n\r\n{"response": {"id": 7}}'
    assert (await rig.ask("POST", "/responses", body=b"{}")).status == 400
    assert ((await rig.state())["affinity_keys"], rig.proxy.counts["nothing_to_remember"]) == (0, 0)
