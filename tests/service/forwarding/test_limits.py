"""Limits, time-outs, back-pressure and draining."""

import asyncio
import resource

import pytest

from tests.service.rig import OK, until

MIB = 2**20
FLOOD = 96 * MIB  # far more than the kernel's socket buffers take
PUT = b"PUT / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = b"POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n"


async def pour(writer):
    for _ in range(FLOOD // MIB):
        writer.write(bytes(MIB))
        await writer.drain()


async def swallow(reader):
    for _ in range(FLOOD // MIB):
        await reader.readexactly(MIB)


async def flood(reader, writer):
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % FLOOD)
    await pour(writer)


async def busy(rig, **settings):
    """A backend whose one slot is taken, and the client that took it."""
    backend = await rig.backend()
    await rig.start(backend, **settings)
    backend.gate.clear()
    client = await rig.submit("POST", size=1)
    await until(lambda: backend.requests)
    return backend, client


@pytest.mark.parametrize(
    ("raw", "refusal"),
    [
        (b"GET / HTTP/1.1\r\nA: " + b"a" * 300, (431, "head_too_large")),
        (CHUNKED + b"0\r\nA: " + b"a" * 300, (431, "head_too_large")),
        (PUT + b"Expect: 100-continue\r\nContent-Length: 11\r\n\r\n", (413, "body_too_large")),
        (CHUNKED + b"b\r\n" + b"a" * 11, (413, "body_too_large")),
        (CHUNKED + b"z\r\n", (400, "malformed")),
        (b"GET / HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n", (400, "malformed")),
        (b"\x16\x03\x01", (400, "malformed")),
        (b"CONNECT a.test:1 HTTP/1.1\r\nConnection: close\r\n\r\n", (501, "connect")),
    ],
)
async def test_a_bad_request_is_refused_and_its_connection_closed(rig, raw, refusal):
    backend = await rig.backend()
    await rig.start(backend, limits={"head_bytes": 256, "body_bytes": 10})
    client = (await rig.connect()).write(raw)
    reply = await client.reply()
    assert (reply.refusal, reply.early, await client.read(), backend.requests) == (refusal, [], b"", [])


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"queued_requests": 1}, "queue_full"),
        ({"queued_seconds": 15}, "too_much_work"),
        ({"connections": 2}, "too_many_connections"),
    ],
)
async def test_overload_is_shed_with_503(rig, limits, cause):
    backend, first = await busy(rig, limits=limits, size={"unit": 1})
    second = await rig.submit(size=10)
    assert (await rig.ask(size=10)).refusal == (503, cause)
    backend.gate.set()
    assert [(await client.reply()).status for client in (first, second)] == [200, 200]


async def test_refused_connections_cannot_use_up_the_descriptors(rig):
    await busy(rig, limits={"connections": 1})
    for _ in range(100):
        assert (await (await rig.connect()).reply()).status == 503
    assert len(rig.proxy.connections) < 70


async def test_no_backend_gives_503(rig):
    backend = await rig.backend()
    await rig.start(backend)
    rig.server.commands.set_enabled(rig.proxy.pool, rig.seen(backend), False)
    assert (await rig.ask()).refusal == (503, "no_backend")


@pytest.mark.parametrize(
    ("raw", "seconds", "refusal"),
    [
        (b"GET / HT", 10, (408, "head_timeout")),
        (PUT + b"Content-Length: 9\r\n\r\nx", 30, (408, "body_timeout")),
        (PUT + b"\r\n", 1800, (503, "queue_timeout")),
    ],
)
async def test_time_outs_before_a_worker(rig, raw, seconds, refusal):
    backend, _ = await busy(rig)
    client = (await rig.connect()).write(raw)
    await asyncio.sleep(0.03)
    rig.skip(seconds - 2)
    assert not rig.proxy.counts[refusal[1]]
    rig.skip(2)
    assert ((await client.reply()).refusal, len(backend.requests)) == (refusal, 1)


async def test_a_post_that_times_out_runs_once(rig):
    backend, client = await busy(rig)
    rig.skip(3590)
    assert rig.proxy.exchanges
    rig.skip(10)
    assert ((await client.reply()).refusal, len(backend.requests)) == ((504, "reply_timeout"), 1)
    await rig.assert_ledger_is_zero()


async def test_an_idle_connection_is_closed_in_silence(rig):
    await rig.start(await rig.backend())
    client = await rig.connect()
    for seconds in (70, 75):
        assert (await client.send().reply()).status == 200
        rig.skip(seconds)
    assert await client.read() == b""


async def test_an_absurd_tag_does_not_poison_the_ledger(rig):
    backend, first = await busy(rig)
    clients = [first, await rig.submit(size="1e300"), await rig.submit(size=1)]
    assert (await rig.state())["backends"][0]["work"] < 2 * 3600
    backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * 3
    await rig.assert_ledger_is_zero()
    backend.gate.clear()
    await rig.submit(size=1)
    assert (await rig.state())["backends"][0]["work"] < 10


@pytest.mark.parametrize(("queue", "count"), [("worker", 101), ("proxy", 5000)])
async def test_there_is_no_hidden_cap(rig, queue, count):
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most if most > 0 else 16_384, most))
    backend, first = await busy(rig, queue=queue, timeouts={"head": 60})
    clients = [first] + [(await rig.connect()).send(size=0.01) for _ in range(count - 1)]
    await until(lambda: rig.proxy.pool.dispatcher.outstanding == count)
    await until(lambda: len(backend.requests) == (count if queue == "worker" else 1))
    backend.gate.set()
    assert {(await client.reply()).status for client in clients} == {200}
    await rig.assert_ledger_is_zero()


async def test_a_stalled_reader_stalls_the_backend(rig):
    await rig.start(await rig.raw_backend(flood), limits={"reply_buffer_bytes": MIB})
    client = await rig.submit()
    (job,) = rig.proxy.exchanges
    await until(lambda: job.client.congested)
    await asyncio.sleep(0.2)
    assert job.client._connection.transport.get_write_buffer_size() < 1.5 * MIB
    await client.read(b"\r\n\r\n")
    await swallow(client.reader)
    await rig.assert_ledger_is_zero()


async def test_a_stalled_backend_stalls_the_uploader(rig):
    resume = asyncio.Event()

    async def stall(reader, writer):
        await resume.wait()
        await swallow(reader)
        writer.write(OK)

    await rig.start(await rig.raw_backend(stall), limits={"disk_bytes": FLOOD - 1})
    client = (await rig.connect()).send("PUT", "/", f"Content-Length: {FLOOD}")
    pouring = asyncio.create_task(pour(client.writer))
    await until(
        lambda: any(
            job.attempt and job.attempt.upstream and job.attempt.upstream.lagging
            for job in rig.proxy.exchanges
        )
    )
    await asyncio.sleep(0.2)
    (job,) = rig.proxy.exchanges
    assert job.attempt.upstream.transport.get_write_buffer_size() < 1.5 * MIB
    rig.skip(100)  # the client is not the slow one
    resume.set()
    await pouring
    assert (await client.reply()).status == 200


async def test_a_waiting_upload_too_large_for_the_disk_is_read_only_up_to_its_buffer(rig):
    await busy(rig, limits={"disk_bytes": 8 * MIB})
    (await rig.connect()).send("PUT", body=bytes(16 * MIB))
    await until(lambda: rig.proxy.pool.dispatcher.waiting)
    await asyncio.sleep(0.1)
    assert [MIB < job.upload.received < 1.5 * MIB for job in rig.proxy.exchanges if job.upload] == [True]


async def test_slow_clients_within_the_buffers_hold_no_worker(rig):
    body = bytes(12 * MIB)
    backend = await rig.backend(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(body), body))
    await rig.start(backend, limits={"reply_buffer_bytes": 16 * MIB})
    uploader = (await rig.connect()).send("PUT", "/", "Content-Length: 2").write(b"a")
    reader = (await rig.connect()).send()
    await until(lambda: backend.requests)
    backend.reply = OK
    assert (await rig.ask()).body == (await uploader.write(b"b").reply()).body == b"ok"
    await reader.read(b"\r\n\r\n")
    assert await reader.reader.readexactly(len(body)) == body


async def test_a_reader_that_stalls_past_the_buffer_loses_its_worker(rig):
    await rig.start(await rig.raw_backend(flood))
    client = await rig.submit()
    await until(lambda: rig.skip(5) or rig.proxy.counts["send_timeout"])
    with pytest.raises(ConnectionResetError):
        await client.read()
    await rig.assert_ledger_is_zero()


async def test_an_upload_that_drips_past_the_buffer_loses_its_worker_and_blames_no_backend(rig):
    backend = await rig.backend()
    await rig.start(backend, limits={"request_buffer_bytes": 100, "disk_bytes": 0}, timeouts={"reply": 5})
    client = (await rig.connect()).send("PUT", "/", "Content-Length: 999").write(bytes(101))
    await until(lambda: any(job.attempt and job.attempt.upstream for job in rig.proxy.exchanges))
    for _ in range(3):
        client.write(b"x")
        await asyncio.sleep(0.01)
        rig.skip(10)
    assert ((await client.reply()).refusal, rig.seen(backend).failures) == ((408, "body_timeout"), 0)


async def test_a_drain_serves_what_has_begun_and_takes_nothing_new(rig):
    backend, running = await busy(rig)
    waiting, idle = await rig.submit(), await rig.connect()
    await until(lambda: len(rig.proxy.connections) == 3)
    rig.server.stop()
    assert await idle.read() == b""
    await until(lambda: rig.server.front.socket.fileno() < 0)
    backend.gate.set()
    for client in (running, waiting):
        reply = await client.reply()
        assert (reply.status, reply.get("Connection")) == (200, "close")
        client.writer.close()
    await until(rig.running.done)


async def test_a_drain_ends_at_its_deadline(rig):
    backend, running = await busy(rig)
    waiting = await rig.submit()
    rig.server.stop()
    rig.skip(300)
    assert [(await client.reply()).refusal for client in (running, waiting)] == [(503, "shutting_down")] * 2
    await until(rig.running.done)
    assert len(backend.requests) == 1


async def test_a_drain_tells_of_the_readers_that_it_waits_for_and_cuts_off(rig, caplog):
    caplog.set_level("INFO", "cardlb")
    await rig.start(
        await rig.backend(b"HTTP/1.1 200 OK\r\nContent-Length: 3000000\r\n\r\n" + bytes(3_000_000))
    )
    await (await rig.connect()).send().read(b"\r\n\r\n")
    await until(lambda: not rig.proxy.exchanges)
    rig.server.stop()
    rig.server.stop()
    await until(rig.running.done)
    assert "1 clients still reading" in caplog.text
    assert "cutting off 1 clients" in caplog.text
