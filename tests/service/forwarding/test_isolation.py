"""No message changes how another is read, whatever the mix and the order of their bytes."""

import asyncio
import hashlib
import random

import h11
import pytest

from tests.service.rig import read_message

CONNECTIONS = 150
OPTIONS = [
    b"",
    b"Connection: close\r\n",
    b"Connection: keep-alive\r\n",
    b"Connection: upgrade\r\nUpgrade: x\r\n",
]
CHUNKED = b"Transfer-Encoding: chunked\r\n"
FLAWS = [
    b"Content-Length: 12x\r\n\r\n",
    b"Content-Length: " + b"9" * 25 + b"\r\n\r\n",
    b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
    b"Content-Length: 77\r\n" + CHUNKED + b"\r\n",
    b"Content-Length: 77\r\nBad Name: a\r\n\r\n",
    b"Connection: close\r\nA: b\r\n c\r\n\r\n",
    b"A: b\0\r\n\r\n",
    CHUNKED + b"\r\nffz\r\n",
    CHUNKED + b"\r\n1\r\ntoo long\r\n",
    CHUNKED + b"\r\n0\r\nBad Name: a\r\n\r\n",
]
UNFINISHED = [b"Content-Length: 12", b"Content-Length: 999\r\n\r\npart", CHUNKED + b"\r\nf"]


def framed(chance, body):
    if chance.random() < 0.7:
        return b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
    return CHUNKED + b"\r\n%x;a=b\r\n%b\r\n0\r\nSum: 1\r\n\r\n" % (len(body), body)


async def write_in_pieces(chance, writer, data):
    """Each piece gives the other connections a turn."""
    cuts = sorted(chance.randrange(min(len(data), 200)) for _ in range(chance.randrange(4)))
    for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True):
        if not writer.is_closing():
            writer.write(data[start:end])
        for _ in range(chance.randrange(8)):
            await asyncio.sleep(0)


def answer_to(body):
    return hashlib.shake_128(body).digest(len(body))


async def answer(request, writer):
    chance = random.Random(request.body)
    if request.head.target == b"/flawed":
        rest = chance.choice([flaw for flaw in FLAWS if not flaw.startswith(CHUNKED)])
    else:
        rest = chance.choice(OPTIONS) + framed(chance, answer_to(request.body))
    await write_in_pieces(chance, writer, b"HTTP/1.1 200 OK\r\n" + rest)


async def converse(rig, chance, options):
    """Sends messages until one ends the connection. Returns what each got, and should have."""
    client, results = await rig.connect(), []
    for _ in range(5):
        kind = chance.choices(["sound", "flawed", "flawed reply", "unfinished"], [7, 1, 1, 1])[0]
        body, option = (
            chance.randbytes(chance.randrange(1, 10 ** chance.randint(1, 4))),
            chance.choice(options),
        )
        head = b"POST /%b HTTP/1.1\r\nHost: a\r\n%b" % (b"flawed" if kind == "flawed reply" else b"", option)
        rest = {"flawed": chance.choice(FLAWS), "unfinished": chance.choice(UNFINISHED)}
        await write_in_pieces(chance, client.writer, head + rest.get(kind, framed(chance, body)))
        if kind == "unfinished":
            break
        reply = await client.reply()
        expected = {"sound": (200, answer_to(body)), "flawed": (400, "malformed")}.get(
            kind, (502, "bad_reply")
        )
        results.append(((200, reply.body) if reply.status == 200 else reply.refusal, expected))
        if kind == "flawed" or b"close" in option:
            assert await read_message(h11.Connection(h11.SERVER), client.reader) is None
            break
    return results


@pytest.mark.parametrize(("seed", "options"), [(1, OPTIONS), (2, OPTIONS), (3, OPTIONS[1:2])])
async def test_each_message_is_read_as_if_it_were_alone(rig, seed, options):
    await rig.start(await rig.backend(answer), await rig.backend(answer), slots=16)
    talks = [converse(rig, random.Random(f"{seed} {number}"), options) for number in range(CONNECTIONS)]
    results = [result for talk in await asyncio.gather(*talks) for result in talk]
    assert {expected[0] for _, expected in results} == {200, 400, 502}
    assert [got for got, _ in results] == [expected for _, expected in results]
