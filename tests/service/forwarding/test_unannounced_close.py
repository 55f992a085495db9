"""Backends that close a connection without saying so, while jobs wait for them."""

import asyncio
import itertools
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.service.rig import OK, reset, until

ERROR = b"HTTP/1.1 500 Oops\r\nContent-Length: 0\r\n\r\n"


async def run_queue(rig, method, jobs, clients=4):
    """The statuses of numbered jobs, sent by several clients so that some always wait."""
    numbers = iter(range(jobs))

    async def user():
        client = await rig.connect()
        return [(await client.send(method, body=b"%d" % number).reply()).status for number in numbers]

    return list(itertools.chain(*await asyncio.gather(*(user() for _ in range(clients)))))


def jobs_run(backend):
    return sorted(int(request.body) for request in backend.requests)


def stop_hearing(rig):
    """As if the backend's close were still on its way. The next request with a body reads again."""
    for idle in rig.proxy._context.dialer._idle.values():
        for *_, upstream in idle._idle:
            upstream.read(False)


@pytest.mark.parametrize("method", ["POST", "PUT"])
@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize("seconds", [0, 0.002, 0.1])
async def test_no_job_fails_or_runs_twice(rig, method, every, seconds):
    async def reply(request, writer):
        writer.write(OK)
        if len(backend.requests) % every == 0:
            await asyncio.sleep(seconds)
            writer.transport.abort()
            raise OSError

    backend = await rig.backend(reply)
    await rig.start(backend)
    jobs = 8 if seconds > 0.01 else 60
    assert await run_queue(rig, method, jobs) == [200] * jobs
    assert jobs_run(backend) == list(range(jobs))
    assert (rig.seen(backend).healthy, rig.seen(backend).failures) == (True, 0)
    await rig.assert_ledger_is_zero()


async def test_a_connection_is_not_kept_after_the_backends_own_error(rig):
    backend = await rig.backend(ERROR)
    await rig.start(backend, timeouts={"backend_idle": 1000}, health={"interval": 1000})
    assert (await rig.ask()).status == 500
    await until(lambda: not backend.writers)


async def test_a_post_that_the_kernel_never_took_is_sent_again_and_keeps_its_turn(rig):
    backend = await rig.backend()
    await rig.start(backend, timeouts={"backend_idle": 1000}, health={"interval": 1000})
    await rig.ask("POST", body=b"0")
    stop_hearing(rig)
    for writer in list(backend.writers):
        writer.close()
    await until(lambda: not backend.writers)
    rig.skip(1)
    clients = [await rig.connect() for _ in range(3)]
    for number, client in enumerate(clients, start=1):
        client.send("POST", body=b"%d" % number)
    assert [(await client.reply()).status for client in clients] == [200] * 3
    assert [request.body for request in backend.requests] == [b"0", b"1", b"2", b"3"]
    assert (rig.proxy.counts["retry"], rig.seen(backend).failures) == (1, 0)


@pytest.mark.parametrize("ending", ["close", "reset", "half-close first"])
async def test_a_post_that_was_read_is_never_sent_again(rig, ending):
    backend = await rig.backend()
    await rig.start(backend, timeouts={"backend_idle": 1000}, health={"interval": 1000})
    await rig.ask("POST", body=b"0")

    async def end(request, writer):
        reset(writer) if ending == "reset" else writer.close()

    backend.reply = end
    if ending == "half-close first":
        stop_hearing(rig)
        for writer in backend.writers:
            writer.write_eof()
        await asyncio.sleep(0.01)
    rig.skip(1)
    assert (await rig.ask("POST", body=b"1")).refusal == (502, "backend_closed")
    await until(lambda: len(backend.requests) > 1)
    assert jobs_run(backend) == [0, 1]


async def test_posts_share_a_few_connections_to_a_backend_that_keeps_them(rig):
    used = []

    async def reply(request, writer):
        used.append(writer)
        rig.skip(0.02)
        writer.write(OK)

    await rig.start(await rig.backend(reply), health={"interval": 1000})
    assert await run_queue(rig, "POST", 600) == [200] * 600
    assert len(set(used[-200:])) < 20


async def test_a_server_that_takes_one_connection_at_a_time_is_not_left_waiting_on_an_idle_one(rig):
    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.wfile.write(OK)

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        await rig.start(f"http://127.0.0.1:{server.server_port}", timeouts={"backend_idle": 1000})
        assert await run_queue(rig, "POST", 100) == [200] * 100
        rig.skip(1000)
        await asyncio.to_thread(server.shutdown)
