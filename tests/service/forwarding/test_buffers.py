"""The total of memory, and the bodies that wait on disk."""

import asyncio
import errno
import hashlib
import json
import os
import random
import shutil
import tempfile
import threading
import tracemalloc

import pytest

from cardlb import InputError
from tests.service.forwarding.test_limits import MIB, busy
from tests.service.rig import until

NOISE = random.Random(1).randbytes(8 * MIB)


async def digest(request, writer):
    writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 32\r\n\r\n" + hashlib.sha256(request.body).digest())


def files_in(folder):
    links = [f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd")]  # noqa: PTH208
    return sum(os.path.realpath(link).startswith(str(folder)) for link in links)


def put(client, body, chunked=False):
    if not chunked:
        return client.send("PUT", body=body)
    return client.send("PUT", "/", "Transfer-Encoding: chunked").write(
        b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
    )


async def test_waiting_uploads_take_a_bounded_total_of_memory_by_default(rig):
    _backend, _ = await busy(rig)
    tracemalloc.start(1)
    try:
        for waiting in range(1, 201):
            (await rig.connect()).send("PUT", body=NOISE[:1_000_000])
            await until(lambda: rig.proxy.pool.dispatcher.waiting == waiting)  # noqa: B023
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 100 * MIB


@pytest.mark.parametrize("memory_bytes", [0, 4 * MIB])
@pytest.mark.parametrize("queue", ["proxy", "worker"])
async def test_bodies_come_back_whole_from_wherever_they_waited(rig, tmp_path, memory_bytes, queue):
    backend, _ = await busy(rig, queue=queue, temp_dir=tmp_path, limits={"memory_bytes": memory_bytes})
    backend.reply, chance = digest, random.Random(2)
    bodies = [NOISE[number : number + int(2 ** chance.uniform(10, 21.5))] for number in range(40)]
    clients = [put(await rig.connect(), body, chunked=number % 2) for number, body in enumerate(bodies)]
    await until(lambda: rig.proxy.pool.dispatcher.outstanding == 41)
    assert files_in(tmp_path) > 0 == len(list(tmp_path.iterdir()))
    backend.gate.set()
    for client, body in zip(clients, bodies, strict=True):
        assert (await client.reply()).body == hashlib.sha256(body).digest()
    await until(lambda: not files_in(tmp_path))


async def test_a_slow_upload_with_its_length_declared_holds_no_worker(rig):
    _backend, sent = await rig.backend(), hashlib.sha256()

    async def serve(reader, writer):
        got = hashlib.sha256()
        for _ in range(100):
            got.update(await reader.readexactly(1_000_000))
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 32\r\n\r\n" + got.digest())

    await rig.start(await rig.raw_backend(serve))
    client = (await rig.connect()).send("PUT", "/", "Content-Length: 100000000")
    for number in range(100):
        assert rig.proxy.pool.dispatcher.outstanding == 0
        sent.update(piece := NOISE[number : number + 1_000_000])
        await client.write(piece).writer.drain()
        if number < 99:
            await until(lambda: any(job.upload.received > number * 1_000_000 for job in rig.proxy.exchanges))  # noqa: B023
            await until(lambda: not any(job.client.paused for job in rig.proxy.exchanges))
            rig.skip(3)
    assert (await client.reply()).body == sent.digest()


async def test_a_large_upload_that_drips_gives_its_room_back(rig):
    await rig.start(await rig.backend())
    client = (await rig.connect()).send("PUT", "/", f"Content-Length: {100 * MIB}")
    await until(lambda: client.write(b"x") and (rig.skip(1) or rig.proxy.counts["body_timeout"]))
    assert ((await client.reply()).refusal, rig.proxy.buffers.disk) == ((408, "body_timeout"), 0)


async def test_past_the_disk_limit_the_refusal_comes_before_the_body(rig):
    backend, _ = await busy(rig, limits={"disk_bytes": 5 * MIB})
    waiting = await rig.submit("PUT", body=NOISE[: 3 * MIB])
    reply = await rig.ask("PUT", "/", f"Content-Length: {3 * MIB}", "Expect: 100-continue")
    assert (reply.refusal, reply.early, b"limits.disk_bytes" in reply.body) == (
        (503, "buffers_full"),
        [],
        True,
    )
    small = await rig.submit("PUT", body=b"small")
    backend.gate.set()
    assert [(await client.reply()).status for client in (waiting, small)] == [200, 200]
    assert (await rig.ask("PUT", body=NOISE[: 5 * MIB])).status == 200


async def test_with_no_room_anywhere_only_small_bodies_and_streams_are_taken(rig):
    await rig.start(await rig.backend(digest), limits={"memory_bytes": 0, "disk_bytes": 0})
    refused = await rig.ask("PUT", body=NOISE[:99_999])
    assert (refused.refusal, b"limits.memory_bytes" in refused.body) == ((503, "buffers_full"), True)
    for length, chunked in ((9_999, False), (99_999, True), (2 * MIB, False)):
        reply = await put(await rig.connect(), NOISE[:length], chunked).reply()
        assert reply.body == hashlib.sha256(NOISE[:length]).digest()
    assert (await rig.ask("GET", "/", "A: " + "a" * 50_000)).refusal == (503, "buffers_full")


@pytest.mark.parametrize("fault", ["no space", "write fails", "read fails", "folder gone"])
async def test_a_failing_disk_gives_503_and_blames_no_backend(rig, tmp_path, monkeypatch, caplog, fault):
    backend = await rig.backend()
    await rig.start(backend, temp_dir=tmp_path)
    with monkeypatch.context() as patch:
        if fault == "no space":
            usage = shutil.disk_usage(tmp_path)._replace(free=MIB)
            patch.setattr(shutil, "disk_usage", lambda _: usage)
        elif fault == "write fails":
            patch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "wb", 0))  # noqa: PTH123, SIM115
        elif fault == "read fails":
            patch.setattr(os, "pread", lambda *_: b"")
        else:
            tmp_path.rmdir()
        reply = await rig.ask("POST", body=NOISE[: 2 * MIB])
    assert (reply.refusal, backend.requests, rig.seen(backend).failures) == ((503, "disk_failed"), [], 0)
    assert (os.strerror(errno.ENOSPC) in reply.body.decode()) == (fault in ("no space", "write fails"))
    assert f"temporary files in {tmp_path} fail" in caplog.text
    tmp_path.mkdir(exist_ok=True)
    assert (await rig.ask("POST", body=NOISE[: 2 * MIB])).status == 200


async def test_a_disk_that_hangs_stalls_only_those_that_need_it(rig, monkeypatch):
    await rig.start(await rig.backend())
    resume = threading.Event()
    monkeypatch.setattr("cardlb_service.forwarding.spool._File.append", lambda *_: resume.wait(20))
    client = (await rig.connect()).send("PUT", body=NOISE)
    await until(lambda: rig.proxy.exchanges)
    assert ((await rig.ask("PUT", body=b"small")).status, rig.proxy.buffers.memory < MIB) == (200, True)
    rig.skip(30)
    assert (await client.reply()).refusal == (503, "disk_timeout")
    resume.set()


async def test_a_tag_is_found_in_a_body_on_disk(rig):
    _backend, _ = await busy(rig, size={"json_field": "n", "unit": 1}, limits={"memory_bytes": 0})
    await rig.submit("POST", body=json.dumps({"text": "x" * 99_999, "n": 7}).encode())
    assert (rig.proxy.pool.dispatcher.waiting_size, rig.proxy.buffers.disk > 0) == (7, True)
    bad = json.dumps({"text": "x" * 99_999, "n": "many"}).encode()
    await rig.submit("POST", body=bad)
    assert rig.proxy.pool.dispatcher.waiting_size == 7 + 1


async def test_a_client_that_shuts_its_side_after_a_large_upload_is_answered(rig):
    await rig.start(await rig.backend())
    client = (await rig.connect()).send("PUT", body=NOISE[: 2 * MIB])
    client.writer.write_eof()
    assert (await client.reply()).status == 200


async def test_a_waiting_upload_whose_client_leaves_frees_its_file(rig, tmp_path):
    _backend, _ = await busy(rig, temp_dir=tmp_path)
    client = await rig.submit("PUT", body=NOISE)
    assert files_in(tmp_path) == 1
    client.writer.close()
    await until(lambda: not (files_in(tmp_path) or rig.proxy.pool.dispatcher.waiting))


@pytest.mark.parametrize("disk", ["sound", "full", "none"])
async def test_slow_readers_share_the_memory_and_lose_no_byte(rig, monkeypatch, disk):
    backend = await rig.backend(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%b" % (len(NOISE), NOISE))
    limits = {
        "memory_bytes": MIB,
        "reply_buffer_bytes": 16 * MIB,
        "disk_bytes": 0 if disk == "none" else 2**30,
    }
    await rig.start(backend, slots=8, limits=limits)
    if disk == "full":
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: open("/dev/full", "wb", 0))  # noqa: PTH123, SIM115
    clients = [(await rig.connect()).send("GET", "/", "Connection: close") for _ in range(8)]
    await until(lambda: len(backend.requests) == 8)
    if disk == "sound":
        await until(lambda: not rig.proxy.exchanges)
    else:
        await until(lambda: [job.client.congested for job in rig.proxy.exchanges] == [True] * 8)
    assert rig.proxy.buffers.memory < 3 * MIB
    for whole in await asyncio.gather(*(client.read() for client in clients)):
        assert whole.partition(b"\r\n\r\n")[2] == NOISE


async def test_a_named_folder_must_be_writable(rig, tmp_path):
    with pytest.raises(InputError, match="cannot write to temp_dir"):
        await rig.start(await rig.backend(), temp_dir=tmp_path / "missing")


async def test_without_any_folder_large_uploads_stream(rig, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    await rig.start(await rig.backend(digest))
    assert (await rig.ask("PUT", body=NOISE[: 2 * MIB])).body == hashlib.sha256(NOISE[: 2 * MIB]).digest()
    assert "set temp_dir" in caplog.text
