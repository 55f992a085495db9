"""Connections that are opened early, to a backend that closes after each reply."""

import asyncio
from unittest.mock import patch

import pytest

from cardlb_service.forwarding.preconnect import Preconnector
from tests.service.rig import reset, until

CLOSING = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


@pytest.fixture
async def busy(rig):
    """A backend in the midst of a job, and the clients of that job and of one that waits."""
    backend = await rig.backend(CLOSING)
    await rig.start(backend, health={"interval": 1000}, timeouts={"backend_idle": 100})
    await rig.ask("POST", body=b"0")
    backend.gate.clear()
    running = await rig.submit("POST", body=b"1")
    await until(lambda: len(backend.requests) == 2 and len(backend.writers) == 1)
    waiting = await rig.submit("POST", body=b"2")
    await until(lambda: len(backend.writers) == 2 and all(each.upstream for each in spares(rig)))
    return backend, running, waiting


def spares(rig):
    return rig.proxy._context.dialer.preconnector.spares.values()


def bodies(backend):
    return [request.body for request in backend.requests]


async def test_the_next_job_takes_the_connection_that_was_opened_for_it_and_not_before_its_turn(busy):
    backend, running, waiting = busy
    opened, used = set(backend.writers), []

    async def reply(request, writer):
        used.append(writer)
        writer.write(CLOSING)

    assert bodies(backend) == [b"0", b"1"]
    backend.reply = reply
    backend.gate.set()
    assert [(await client.reply()).status for client in (running, waiting)] == [200, 200]
    assert (set(used), bodies(backend)) == (opened, [b"0", b"1", b"2"])


async def test_one_that_no_job_takes_is_closed_as_the_worker_comes_free(rig, busy):
    backend, running, waiting = busy
    reset(waiting.writer)
    await until(lambda: rig.outstanding() == 1)
    backend.gate.set()
    await running.reply()
    await until(lambda: not backend.writers)
    assert bodies(backend) == [b"0", b"1"]


@pytest.mark.parametrize("closer", ["backend", "time-out"])
async def test_one_that_has_been_closed_costs_no_job(rig, busy, closer):
    backend, running, waiting = busy
    if closer == "backend":
        port = next(iter(spares(rig))).upstream.transport.get_extra_info("sockname")[1]
        (spare,) = (each for each in backend.writers if each.get_extra_info("peername")[1] == port)
        spare.close()
    else:
        rig.skip(100)
    await until(lambda: len(backend.writers) == 1)
    backend.gate.set()
    replies = await asyncio.gather(running.reply(), waiting.reply())
    assert ([reply.status for reply in replies], bodies(backend)) == ([200, 200], [b"0", b"1", b"2"])


async def test_the_socket_of_one_that_is_lost_as_it_opens_is_left_alone(rig, busy):
    (spare,) = spares(rig)
    (backend,) = rig.proxy.pool.backends
    spare.upstream.close()
    await until(lambda: len(busy[0].writers) == 1)

    async def open_lost(*_):
        return spare.upstream

    preconnector = Preconnector(open_lost)
    with patch("cardlb_service.forwarding.tcp.keep_alive") as keep_alive:
        preconnector.started(backend, rig.proxy.pool, rig.proxy.clock())
        await preconnector.spares[backend].task
    assert (keep_alive.called, preconnector.take(backend)) == (False, None)
