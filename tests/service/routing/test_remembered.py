"""A key from a reply stays with its backend, whatever becomes of that."""

import asyncio

import pytest

from tests.service.rig import until
from tests.service.routing.tasks import ROUTES, serve_tasks, set_health, submit_task, where

METHODS = ["GET", "POST"]  # without a slot, and with one


async def start(rig, routes=ROUTES, **settings):
    serve_tasks([await rig.backend() for _ in range(3)])
    await rig.start(*rig.backends, routes=routes, **settings)
    return await submit_task(rig, rig.backends)


async def send_and_see_waiting(rig, method, path):
    client = (await rig.connect()).send(method, path, body=b"{}" if method == "POST" else None)
    await until(
        lambda: rig.proxy.pool.waiting or any(len(each.requests) > 1 for each in rig.backends) or strays(rig)
    )
    return client


def strays(rig):
    """The requests that went to any worker but the one with the task."""
    return sorted(len(backend.requests) for backend in rig.backends)[-2]


@pytest.mark.parametrize("method", METHODS)
async def test_polls_wait_for_a_worker_that_is_silent_after_its_202(rig, method):
    path, home = await start(rig, health={"timeout": 0.2}, timeouts={"no_backend": 600})
    awake, healthy = asyncio.Event(), home.health

    async def silent(request, writer):
        await awake.wait()
        writer.write(healthy)

    home.health = silent
    await until(lambda: not rig.seen(home).healthy or rig.skip(0.1))
    poll = await send_and_see_waiting(rig, method, path)
    awake.set()
    await until(lambda: rig.seen(home).healthy or rig.skip(0.1))
    assert [(await poll.reply()).status, (await rig.ask(method, path)).status] == [200, 200]
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("fate", ["failing", "dead"])
async def test_the_wait_ends_with_a_503_that_names_the_cause_and_the_key_stays(rig, method, fate):
    path, home = await start(rig)
    await (home.kill() if fate == "dead" else set_health([rig], home, False))
    poll = await send_and_see_waiting(rig, method, path)
    await until(lambda: rig.proxy.pool.standby or strays(rig))
    rig.skip(31)
    reply = await poll.reply()
    assert reply.refusal == (503, "no_backend")
    assert b"this request's key was not ready for 30 s (timeouts.no_backend): it is out since" in reply.body
    if fate == "dead":
        await home.start()
    await set_health([rig], home, True)
    assert (await rig.ask(method, path)).status == 200
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("policy", ["card", "round-robin", "fcfs", "balanced"])
async def test_a_drain_refuses_the_keys_jobs_even_those_that_wait_and_lets_polls_through(rig, policy):
    path, home = await start(rig, policy=policy)
    home.gate.clear()
    running, *waiting = [await rig.submit("POST", path, body=b"{}") for _ in range(5)]
    await rig.admin.post(f"/v1/backends/{home.url}/drain")
    for reply in [*[await client.reply() for client in waiting], await rig.ask("POST", path)]:
        assert (reply.refusal, b"key is drained" in reply.body) == ((503, "no_backend"), True)
    home.gate.set()
    assert [(await running.reply()).status, (await rig.ask("GET", path)).status] == [200, 200]
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("policy", ["card", "fcfs"])
async def test_waiting_jobs_outlast_their_backends_absence_in_order_and_hold_up_no_other(rig, policy):
    path, home = await start(rig, policy=policy, timeouts={"no_backend": 600})
    home.gate.clear()
    jobs = [await rig.submit("POST", path, f"Number: {number}", body=b"{}") for number in range(4)]
    await set_health([rig], home, False)
    await until(lambda: len(rig.proxy.pool.standby) == 3 or strays(rig))
    assert (await submit_task(rig, rig.backends))[1] is not home
    await set_health([rig], home, True)
    home.gate.set()
    assert [(await job.reply()).status for job in jobs] == [200] * 4
    assert [request.get("Number") for request in home.requests[1:]] == list("0123")
    await rig.assert_ledger_is_zero()


async def test_waiting_polls_count_against_the_queues_limit_and_may_leave(rig):
    path, home = await start(rig, limits={"queued_requests": 1})
    await set_health([rig], home, False)
    poll = await send_and_see_waiting(rig, "GET", path)
    assert (await rig.ask("GET", path)).status == 503
    poll.writer.close()
    await rig.assert_ledger_is_zero()


async def test_a_removed_backends_key_has_one_substitute_until_it_is_back(rig):
    path, home = await start(rig)
    await rig.admin.delete(f"/v1/backends/{home.url}")
    assert len({where(await rig.ask(method, path)) for method in METHODS * 3} - {home.url}) == 1
    await rig.admin.post("/v1/backends", json={"url": home.url})
    await until(lambda: rig.seen(home).usable)
    assert (await rig.ask("GET", path)).status == 200


async def test_a_substitute_that_repeats_the_id_does_not_take_the_key(rig):
    path, home = await start(rig, [route | {"remember": "json:id"} for route in ROUTES])
    for other in set(rig.backends) - {home}:
        other.reply = b'HTTP/1.1 200 OK\r\nContent-Length: 12\r\n\r\n{"id": "t0"}'
    await rig.admin.delete(f"/v1/backends/{home.url}")
    assert (await rig.ask("GET", path)).status == 200
    await rig.admin.post("/v1/backends", json={"url": home.url})
    await until(lambda: rig.seen(home).usable)
    assert where(await rig.ask("GET", path)) == home.url


async def test_a_job_that_waited_before_its_key_was_remembered_goes_nowhere_else(rig):
    await start(rig, policy="fcfs")
    for backend in rig.backends:
        backend.gate.clear()
    submits = [await rig.submit("POST", "/tasks", f"Id: n{number}") for number in range(3)]
    await until(lambda: sum(len(backend.requests) for backend in rig.backends) == 4)
    (home,) = (backend for backend in rig.backends if backend.requests[-1].get("Id") == "n0")
    await rig.admin.post(f"/v1/backends/{home.url}/drain")
    follow_up = await rig.submit("POST", "/tasks/n0")
    home.gate.set()
    await submits[0].reply()
    for backend in rig.backends:
        backend.gate.set()
    assert (await follow_up.reply()).status == 503
