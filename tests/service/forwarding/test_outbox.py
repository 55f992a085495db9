import asyncio

import pytest

from cardlb_service.forwarding.outbox import Outbox


@pytest.fixture
async def batching(rig, monkeypatch):
    monkeypatch.setattr(Outbox, "batching", property(lambda _: True, lambda *_: None), raising=False)

    async def echo(request, writer):
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % len(request.head.target))
        await asyncio.sleep(0)
        writer.write(request.head.target)

    await rig.start(await rig.backend(echo))
    return await rig.connect()


async def test_batched_replies_keep_their_order(batching):
    targets = ["/a", "/" + "b" * 20_000, "/c"]
    for target in targets:
        batching.send("GET", target).send(size="bad")
    for target in targets:
        assert ((await batching.reply()).body.decode(), (await batching.reply()).status) == (target, 400)


async def test_a_batched_reply_is_written_before_the_close(batching):
    assert (await batching.send("GET", "/last", "Connection: close").reply()).body == b"/last"
    assert await batching.reader.read() == b""
