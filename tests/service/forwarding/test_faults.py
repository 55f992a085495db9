"""Clients that leave, backends that fail, retries and health."""

import asyncio
import socket

import psutil
import pytest

from cardlb_service.forwarding.phases import SENT
from tests.service.rig import OK, dead_url, hang_up, reset, until

ERROR = b"HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n"
HALF = b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\nhalf"
leavings = pytest.mark.parametrize("leave", [reset, asyncio.StreamWriter.close])


@leavings
@pytest.mark.parametrize("stage", ["head", "buffered upload", "streamed upload", "reply"])
async def test_a_client_that_leaves_is_released_once(rig, leave, stage):
    backend = await rig.backend(HALF)
    await rig.start(backend, limits={"request_buffer_bytes": 10, "disk_bytes": 0})
    client = await rig.connect()
    if stage == "head":
        client.write(b"GET / HT")
        await until(lambda: rig.proxy.connections)
    elif stage == "reply":
        await client.send().read(b"half")
    else:
        client.send("POST", "/", "Content-Length: 99").write(b"x" * (50 if "streamed" in stage else 5))
        await until(lambda: any(job.phase in SENT or "buffered" in stage for job in rig.proxy.exchanges))
    leave(client.writer)
    await until(lambda: rig.skip(1) or not (rig.proxy.connections or rig.proxy.exchanges))
    await rig.assert_ledger_is_zero()
    assert (rig.seen(backend).active, rig.seen(backend).failures) == (0, 0)


@leavings
async def test_an_abandoned_job_is_never_sent_but_a_running_one_keeps_its_slot(rig, leave):
    backend = await rig.backend()
    await rig.start(backend)
    backend.gate.clear()
    running, waiting, last = [await rig.submit("POST", target, size=50) for target in ("/1", "/2", "/3")]
    await until(lambda: backend.requests)
    leave(running.writer)
    leave(waiting.writer)
    await until(lambda: rig.proxy.pool.dispatcher.outstanding == 2)
    rig.skip(20)
    assert ((await rig.state())["backends"][0]["jobs"], len(backend.requests)) == (2, 1)
    backend.gate.set()
    assert (await last.reply()).status == 200
    assert [request.head.target for request in backend.requests] == [b"/1", b"/3"]
    await rig.assert_ledger_is_zero()


async def test_a_running_job_stays_charged_through_removal_return_and_probes(rig):
    backend = await rig.backend()
    await rig.start(backend)
    backend.gate.clear()
    clients = [await rig.submit(size=50) for _ in range(2)]
    known = rig.seen(backend)
    rig.server.commands.remove_backend(rig.proxy.pool, known, by_name=True)
    rig.skip(1)
    rig.server.commands.add_backend(rig.proxy.pool, known.spec)
    await rig.probe(backend)
    assert ((await rig.state())["backends"][0]["jobs"], len(backend.requests)) == (2, 1)
    backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200, 200]
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("end", [reset, asyncio.StreamWriter.close])
@pytest.mark.parametrize("begun", [HALF, b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nhalf"])
async def test_a_death_in_mid_body_resets_the_client(rig, begun, end):
    backend = await rig.backend(begun)
    await rig.start(backend)
    client = (await rig.connect()).write(b"GET / HTTP/1.0\r\n\r\n")
    await client.read(b"half")
    for writer in list(backend.writers):
        end(writer)
    with pytest.raises(ConnectionResetError):
        await client.read()
    assert len(backend.requests) == 1
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize(
    ("method", "body", "runs"),
    [
        ("GET", None, 3),
        ("PUT", b"held", 3),
        ("PUT", bytes(400_000), 3),
        ("PUT", bytes(600_000), 1),
        ("POST", b"x", 1),
    ],
    ids=["get", "held put", "put on disk", "streamed put", "post"],
)
async def test_only_idempotent_requests_that_are_held_are_sent_again(rig, method, body, runs):
    backend = await rig.backend(hang_up)
    await rig.start(backend, limits={"request_buffer_bytes": 100, "disk_bytes": 500_000})
    assert (await rig.ask(method, body=body)).refusal == (502, "backend_closed")
    assert [request.body for request in backend.requests] == [body or b""] * runs
    await rig.assert_ledger_is_zero()


async def test_retries_stay_within_their_budget(rig):
    backend = await rig.backend(hang_up)
    await rig.start(backend, retries={"budget": 0.25})
    assert {(await rig.ask()).status for _ in range(40)} == {502}
    assert len(backend.requests) == 40 + 10 + 40 * 0.25


async def test_a_retry_has_its_own_time_to_wait(rig):
    first, second = await rig.backend(), await rig.backend()
    await rig.start(first, second, timeouts={"queue": 100})
    first.gate.clear()
    second.gate.clear()
    clients = [await rig.submit(size=1) for _ in range(2)]
    await until(lambda: first.requests and second.requests)
    rig.skip(200)
    await first.kill()
    await until(lambda: rig.proxy.counts["retry"])
    rig.skip(1)
    second.gate.set()
    assert [(await client.reply()).status for client in clients] == [200, 200]


async def test_idle_backend_connections_are_dropped_before_a_post_can_meet_their_end(rig):
    backend = await rig.backend()
    await rig.start(backend)
    await rig.ask()
    rig.skip(1)
    await until(lambda: not backend.writers)
    await rig.ask()
    for writer in list(backend.writers):
        writer.close()
    await until(lambda: not backend.writers)
    await asyncio.sleep(0.02)
    assert ((await rig.ask("POST", body=b"x")).status, len(backend.requests)) == (200, 3)


@pytest.mark.parametrize(
    "raw",
    [b"nonsense\r\n\r\n", b"HTTP/1.1 101 Switching\r\n\r\n", b"HTTP/1.1 200 OK\r\nA: " + b"a" * 70_000],
    ids=len,
)
async def test_a_bad_reply_gives_502_and_no_retry(rig, raw):
    backend = await rig.backend(raw)
    await rig.start(backend)
    assert ((await rig.ask()).refusal, len(backend.requests)) == ((502, "bad_reply"), 1)


@pytest.mark.parametrize(
    ("queue", "method", "lost"),
    [("proxy", "POST", 1), ("proxy", "GET", 0), ("worker", "GET", 0), ("worker", "POST", 4)],
)
async def test_a_dead_workers_jobs_go_elsewhere_unless_they_may_have_run(rig, queue, method, lost):
    dying, other = await rig.backend(), await rig.backend()
    await rig.start(dying, other, policy="round-robin", queue=queue)
    dying.gate.clear()
    other.gate.clear()
    clients = [await rig.submit(method, size=1) for _ in range(8)]
    await until(lambda: len(dying.requests) == (1 if queue == "proxy" else 4))
    await dying.kill()
    other.gate.set()
    assert sorted([(await client.reply()).status for client in clients]) == [200] * (8 - lost) + [502] * lost
    assert len(other.requests) == 8 - lost
    await rig.assert_ledger_is_zero()


async def test_a_connect_that_hangs_takes_the_backend_out_and_the_job_waits(rig):
    backend = await rig.backend()
    await rig.start(backend, timeouts={"connect": 0.05, "no_backend": 0.1})
    await backend.kill()
    with (
        socket.create_server(("127.0.0.1", backend.port), backlog=0) as full,
        socket.create_connection(full.getsockname()),
    ):
        reply = await rig.ask("POST")
        assert (reply.refusal, b"timeouts.connect" in reply.body) == ((503, "no_backend"), True)
        await rig.assert_ledger_is_zero()


async def test_probes_take_a_backend_out_and_bring_it_back(rig):
    sick, well = await rig.backend(), await rig.backend()
    await rig.start(sick, well, policy="round-robin")
    sick.health = ERROR
    await until(lambda: rig.skip(0.2) or not rig.seen(sick).healthy)
    assert {(await rig.ask()).get("X-Cardlb-Backend") for _ in range(4)} == {well.url}
    sick.health = OK
    await until(lambda: rig.skip(0.2) or rig.seen(sick).healthy)
    assert {(await rig.ask()).get("X-Cardlb-Backend") for _ in range(4)} == {sick.url, well.url}


async def test_busy_is_not_dead_but_idle_and_silent_is(rig):
    backend = await rig.backend()
    await rig.start(backend, health={"timeout": 0.02})
    await rig.probe(backend)
    await asyncio.sleep(0.03)
    backend.gate.clear()
    backend.health = b""
    client = await rig.submit(size=100)
    await rig.probe(backend)
    probes = backend.probes
    for _ in range(5):
        await asyncio.sleep(0.06)
        rig.skip(20)
    assert (rig.seen(backend).healthy, backend.probes) == (True, probes)
    backend.gate.set()
    assert (await client.reply()).status == 200
    await until(lambda: rig.skip(0.2) or not rig.seen(backend).healthy)


async def test_a_backend_that_is_out_can_return_while_a_long_job_runs(rig):
    backend = await rig.backend()
    await rig.start(backend, slots=2, health={"timeout": 0.03})
    backend.gate.clear()
    await rig.submit(size=1000)
    backend.health = ERROR
    await until(lambda: rig.skip(0.2) or not rig.seen(backend).healthy)
    backend.health = b""
    await rig.probe(backend)
    backend.health = OK
    await until(lambda: rig.skip(0.2) or rig.seen(backend).healthy)


async def test_a_worker_that_fails_at_once_is_ejected_for_longer_each_time(rig):
    failing, well = await rig.backend(ERROR), await rig.backend()
    await rig.start(failing, well, policy="lwl")
    well.gate.clear()
    for seconds, failures in ((5, 5), (10, 6)):
        while rig.seen(failing).healthy:
            client = (await rig.connect()).send(size=1)
            await asyncio.sleep(0.01)
        assert ((await client.reply()).status, len(failing.requests)) == (500, failures)
        await rig.probe(failing, seconds - 2)
        await asyncio.sleep(0.03)
        assert not rig.seen(failing).healthy
        rig.skip(2)
        await until(lambda: rig.seen(failing).healthy)


@pytest.mark.parametrize("provoked", [ERROR, hang_up, b"nonsense\r\n\r\n"])
async def test_a_client_cannot_take_out_more_than_half_of_the_pool(rig, provoked):
    backends = [await rig.backend(provoked) for _ in range(4)]
    await rig.start(*backends, policy="round-robin")
    for _ in range(40):
        await rig.ask()
        assert sum(rig.seen(backend).healthy for backend in backends) >= 2


async def test_faults_leave_no_sockets_behind(rig):
    await rig.start(
        dead_url(), await rig.backend(hang_up), await rig.backend(b"nonsense\r\n\r\n"), policy="round-robin"
    )
    await rig.state()
    before = psutil.Process().num_fds()
    for _ in range(50):
        assert (await rig.ask()).status == 502
        reset(rig.clients[-1].writer)
    await until(lambda: psutil.Process().num_fds() <= before)
    await rig.assert_ledger_is_zero()
