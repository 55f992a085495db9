"""Drains, reloads and limits, with tasks open."""

import asyncio

import pytest

from tests.service.rig import until
from tests.service.tasks.workers import (
    POLLS,
    add_worker,
    backend_views,
    drain,
    end,
    home,
    let_pass,
    offer,
    open_tasks,
    reload,
    routes,
    start,
    submit,
)


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_a_drain_is_over_when_its_tasks_are(rig, policy):
    leaving, staying = workers = await start(rig, 2, policy=policy)
    for _ in range(4):
        await submit(rig, 1000)
    await drain(rig, leaving)
    assert home(workers, await submit(rig, 1)) is staying
    first, second = leaving.ends
    await let_pass(rig, 10, step=0.25)
    assert 8 <= len(leaving.own_polls) <= 15
    assert (await backend_views(rig, "enabled", "jobs", "tasks"))[0] == (False, 2, 2)
    await end(rig, workers, first)
    leaving.finish(second)
    await let_pass(rig, 1.1)
    assert (await backend_views(rig, "jobs", "tasks", "requests"))[0] == (0, 0, 0)
    await drain(rig, leaving, "enable")
    assert home(workers, await submit(rig, 1000)) is leaving


async def test_the_proxy_stops_without_waiting_for_tasks_or_its_polls(rig):
    (worker,) = await start(rig)
    await submit(rig, 10)
    worker.backend.gate.clear()
    rig.skip(10)
    await until(lambda: len(worker.backend.requests) == 2)
    for client in rig.clients:
        client.writer.close()
    rig.server.stop()
    await until(rig.running.done)


@pytest.mark.parametrize(
    "change",
    [{"policy": "balanced"}, {"tenant": "address"}, {"slots": 1}, {"slots": 3}, {"routes": [POLLS]}],
    ids=str,
)
async def test_a_reload_keeps_the_tasks(rig, change):
    (worker,) = workers = await start(rig, slots=2)
    tasks = [await submit(rig, 100) for _ in range(5)]
    await reload(rig, **change)
    assert (open_tasks(rig), await backend_views(rig, "tasks", "jobs")) == (tasks, [(5, 5)])
    assert len(worker.ends) == 5
    await end(rig, workers, tasks[0])
    worker.finish()
    await let_pass(rig, 500, step=50)
    await rig.assert_ledger_is_zero()
    assert (await rig.ask("POST", "/job", body=b"{}")).status == 200


async def test_a_reload_adds_and_removes_the_setting(rig):
    await start(rig, routes=routes(None))
    await submit(rig, 1000)
    await reload(rig, routes=routes())
    followed = await submit(rig, 1000)
    await reload(rig, routes=routes(None), slots=2)
    await submit(rig, 1000)
    assert (open_tasks(rig), rig.outstanding()) == ([followed], 1)


async def test_a_new_backend_gets_new_tasks_and_none_of_the_old(rig):
    (old,) = await start(rig)
    tasks = [await submit(rig, 1000) for _ in range(3)]
    new = await add_worker(rig)
    await reload(rig, backends=[old.url, new.url])
    await until(lambda: rig.seen(new).usable)
    task = await submit(rig, 1000)
    assert (list(old.ends), list(new.ends)) == (tasks, [task])
    assert await backend_views(rig, "jobs") == [(3,), (1,)]


async def test_a_backend_that_is_removed_and_put_back_still_has_its_tasks(rig):
    (worker,) = await start(rig)
    for _ in range(2):
        await submit(rig, 1000)
    await reload(rig, backends=[])
    await let_pass(rig, 5, step=1)
    await reload(rig, backends=[worker.url])
    assert await backend_views(rig, "tasks", "waiting") == [(2, 1)]


@pytest.mark.parametrize("fate", ["finishes", "stops"])
async def test_the_tasks_of_a_removed_backend_leave_when_it(rig, fate):
    removed, kept = await start(rig, 2)
    for _ in range(6):
        await submit(rig, 1000)
    await reload(rig, backends=[kept.url])
    await let_pass(rig, 2, step=1)
    assert len(open_tasks(rig)) == 6
    removed.finish() if fate == "finishes" else await removed.backend.kill()
    await let_pass(rig, 10, step=1)
    assert (open_tasks(rig), rig.proxy.pool.backends.leaving) == (list(kept.ends), {})


async def test_a_pool_comes_and_goes_with_its_tasks(rig):
    await start(rig, routes=[])
    worker = await add_worker(rig)
    to_pool = [route | {"pool": "slow"} for route in routes()]
    await reload(rig, pools={"slow": {"backends": [worker.url]}}, routes=to_pool)
    for _ in range(2):
        await submit(rig, 100)
    await let_pass(rig, 100)
    assert (len(worker.own_polls), await backend_views(rig, "tasks", pool="slow")) == (1, [(2,)])
    pool = rig.proxy.pools.by_name["slow"]
    await reload(rig, pools={}, routes=[])
    worker.finish()
    await let_pass(rig, 10, step=1)
    assert (len(pool.tasks), rig.proxy.pools._retiring) == (0, [])


async def test_a_backend_that_moves_to_another_pool_gets_no_job_there_until_its_tasks_end(rig):
    (worker,) = await start(rig)
    first, second = await submit(rig, 1000), await submit(rig, 1000)
    await reload(rig, backends=[], pools={"new": {"backends": [worker.url]}}, routes=[{"pool": "new"}])
    await until(lambda: rig.seen(worker).usable)
    client = await rig.submit("POST", "/job", body=b"{}")
    worker.finish(first)
    await let_pass(rig, 5, step=1)
    await asyncio.sleep(0.02)
    assert (open_tasks(rig), worker.jobs) == ([second], [])
    worker.finish(second)
    await let_pass(rig, 5, step=1)
    assert (await client.reply()).status == 200


@pytest.mark.parametrize(
    ("pool", "limits", "cause"),
    [
        ({}, {"queued_requests": 2}, "queue_full"),
        ({"policy": "balanced"}, {"queued_seconds": 2500}, "too_much_work"),
        ({"queue": "worker"}, {"queued_requests": 2}, "queue_full"),
    ],
)
async def test_tasks_that_wait_in_a_worker_fill_the_queue(rig, pool, limits, cause):
    (worker,) = workers = await start(rig, limits=limits, **pool)
    tasks = [await submit(rig, 1000) for _ in range(3)]
    assert (await offer(rig, 1000)).refusal == (503, cause)
    assert (await rig.ask("POST", "/job", size=1000, body=b"{}")).refusal == (503, cause)
    assert list(worker.ends) == tasks
    await end(rig, workers, tasks[0])
    await submit(rig, 1000)


async def test_a_tenant_has_its_own_limit(rig):
    workers = await start(rig, tenant="header:Key", limits={"queued_per_tenant": 2})
    tasks = [await submit(rig, 1000, "Key: a") for _ in range(3)]
    assert (await offer(rig, 1000, "Key: a")).refusal == (503, "queue_full")
    other = await submit(rig, 1000, "Key: b")
    tenants = (await rig.state())["overload"]["heaviest"]
    assert [(each["running"], each["waiting"]) for each in tenants] == [(1, 2), (0, 1)]
    await end(rig, workers, tasks[0])
    for task in (*tasks[1:], other, await submit(rig, 1000, "Key: a")):
        await end(rig, workers, task)
    assert (await rig.state())["overload"]["tenants"] == 0


@pytest.mark.parametrize("limits", [{"queued_requests": 4}, {"queued_seconds": 4000}], ids=str)
async def test_other_tenants_are_let_in_beside_a_flood_up_to_twice_the_limit(rig, limits):
    await start(rig, tenant="header:Key", limits=limits)
    assert [(await offer(rig, 1000, "Key: flood")).status for _ in range(6)] == [202] * 5 + [503]
    assert [(await offer(rig, 1000, f"Key: {name}")).status for name in "abcde"] == [202] * 4 + [503]
    assert (await offer(rig, 1000, "Key: flood")).status == 503
    assert len(open_tasks(rig)) == 9
