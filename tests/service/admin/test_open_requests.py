"""Wherever an operator looks before stopping a drained worker, a request that has no slot shows."""

import asyncio

import pytest
from playwright.async_api import expect

from tests.service.rig import until

STREAM = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\ndata\r\n"
TUNNEL = b"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\ndata"


async def drain_with_open(rig, reply):
    """Returns what ends the request."""
    await rig.start(backend := await rig.backend(reply), routes=[{"path": "/events", "slot": False}])
    client = await rig.connect()
    if reply == STREAM:
        client.send("POST", "/events", body=b"{}")
    else:
        client.send("GET", "/", "Connection: Upgrade", "Upgrade: websocket")
    await client.read(b"data")
    await rig.admin.post(f"/v1/backends/{backend.url}/drain")

    async def end():
        client.writer.close()
        await backend.kill()
        await until(lambda: not rig.proxy.exchanges)

    return end


@pytest.mark.parametrize("reply", [STREAM, TUNNEL], ids=["stream", "tunnel"])
async def test_in_the_state_the_metrics_and_status(rig, cardlb, reply):
    async def shown():
        (backend,) = (await rig.state())["backends"]
        metrics = (await rig.admin.get("/metrics")).text.splitlines()
        (gauge,) = (line.split()[1] for line in metrics if line.startswith("cardlb_backend_open_requests"))
        printed = (await asyncio.to_thread(cardlb, "status", rig.server.admin.url))[1]
        row = next(line.split() for line in printed.splitlines() if backend["url"] in line)
        return backend["jobs"], backend["requests"], gauge, row[1], row[5]

    end = await drain_with_open(rig, reply)
    assert await shown() == (0, 1, "1.0", "draining", "1")
    await end()
    assert await shown() == (0, 0, "0.0", "drained", "0")


async def test_on_the_live_page(rig, page):
    end = await drain_with_open(rig, STREAM)
    await page.goto(rig.server.admin.url)
    await expect(page.locator("#backends .badge")).to_have_text("Draining")
    await expect(page.locator("#backends td.minor")).to_have_text(["1", "×1", "0", "1"])
    await end()
    await expect(page.locator("#backends .badge")).to_have_text("Drained")
