"""Where tasks go, and how ordinary jobs share a pool with them."""

import asyncio

import pytest

from tests.service.rig import until
from tests.service.tasks.workers import (
    PINNED,
    backend_views,
    end,
    home,
    open_tasks,
    poll,
    reload,
    routes,
    start,
    submit,
)

POOLS = {
    "no policy": {},
    "card": {"policy": "card"},
    "balanced": {"policy": "balanced"},
    "tenant": {"tenant": "header:X-Api-Key"},
    "worker": {"queue": "worker"},
}
KINDS = ["card", "balanced", "worker"]  # lines here, one queue here, and lines in the workers


@pytest.mark.parametrize("pool", POOLS)
async def test_short_tasks_keep_clear_of_a_long_one(rig, pool):
    workers = await start(rig, 2, **POOLS[pool])
    long = await submit(rig, 3000, "X-Api-Key: a")
    short = [await submit(rig, 100, "X-Api-Key: b") for _ in range(5)]  # each is sent at once
    assert list(home(workers, long).ends) == [long]
    assert sorted(await backend_views(rig, "tasks", "jobs", "waiting", "requests")) == [
        (1, 1, 0, 0),
        (5, 5, 4, 0),
    ]
    assert sorted(await backend_views(rig, "work")) == [
        (pytest.approx(work, abs=10),) for work in (500, 3000)
    ]
    for task in (*short, long):
        await end(rig, workers, task)
    await rig.assert_ledger_is_zero()


async def test_a_pool_that_names_no_policy_stays_with_card_for_tasks_with_no_tag(rig):
    workers = await start(rig, 2)
    for _ in range(30):
        await end(rig, workers, await submit(rig))
        rig.skip(0)
    assert rig.proxy.pool.decision.policy == "card"
    assert "tasks" in (await rig.state())["reason"]
    assert min(len(worker.ends) for worker in workers) > 0


@pytest.mark.parametrize("policy", ["card", "balanced"])
@pytest.mark.parametrize("reloaded", [False, True])
async def test_pinned_thresholds_keep_a_line_short_from_the_first_task(rig, policy, reloaded):
    workers = await start(rig, 2, policy=policy, params={} if reloaded else PINNED)
    if reloaded:
        await until(lambda: rig.proxy.pool.learning._stepping)
        await reload(rig, params=PINNED)
    large = [await submit(rig, 500) for _ in range(3)]
    small = await submit(rig, 5)
    assert (list(home(workers, large[0]).ends), list(home(workers, small).ends)) == (large, [small])


async def test_a_task_that_waits_in_its_worker_is_never_sent_to_another(rig):
    workers = await start(rig, 2, policy="lwl")
    first, other, behind = [await submit(rig, size) for size in (100, 200, 100)]
    await end(rig, workers, other)
    rig.skip(500)  # an ordinary job behind one so late would move to the idle worker
    await poll(rig, first)
    assert sorted(await backend_views(rig, "jobs")) == [(0,), (2,)]
    assert list(home(workers, behind).ends) == [first, behind]


@pytest.mark.parametrize("pool", ["card", "balanced", "tenant"])
async def test_an_ordinary_job_waits_until_a_slot_has_no_task_left(rig, pool):
    (worker,) = workers = await start(rig, **POOLS[pool])
    first = await submit(rig, 1000)
    client = await rig.submit("POST", "/job", size=1, body=b"abc")
    second = await submit(rig, 1000)
    await end(rig, workers, first)
    assert (worker.jobs, (await rig.state())["waiting"]) == ([], 1)
    await end(rig, workers, second)
    assert ((await client.reply()).body, [job.body for job in worker.jobs]) == (b"ok", [b"abc"])
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("pool", KINDS)
async def test_an_ordinary_job_goes_to_the_worker_with_no_task(rig, pool):
    workers = await start(rig, 2, **POOLS[pool])
    task = await submit(rig, 1000)
    for _ in range(4):
        assert (await rig.ask("POST", "/job", size=1, body=b"{}")).status == 200
    assert home(workers, task).jobs == []


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_an_ordinary_job_that_a_task_has_passed_takes_the_next_free_worker(rig, policy):
    workers = await start(rig, 2, policy=policy)
    first, other = await submit(rig, 1000), await submit(rig, 2000)
    client = await rig.submit("POST", "/job", size=1, body=b"{}")
    passing = await submit(rig, 3000)
    assert home(workers, passing) is home(workers, first)
    await end(rig, workers, first)
    await end(rig, workers, other)
    await until(lambda: home(workers, other).jobs)
    assert ((await client.reply()).status, open_tasks(rig)) == (200, [passing])


@pytest.mark.parametrize("pool", KINDS)
async def test_a_task_behind_an_ordinary_job_starts_when_that_ends(rig, pool):
    (worker,) = await start(rig, **POOLS[pool])
    answer, job_may_end = worker.backend.reply, asyncio.Event()

    async def slow_job(request, writer):
        if request.head.target == b"/job":
            await job_may_end.wait()
        await answer(request, writer)

    worker.backend.reply = slow_job
    client = await rig.submit("POST", "/job", size=1, body=b"{}")
    await submit(rig, 1000)
    assert await backend_views(rig, "tasks", "jobs", "waiting") == [(1, 2, 1)]
    job_may_end.set()
    await client.reply()
    assert await backend_views(rig, "tasks", "jobs", "waiting") == [(1, 1, 0)]


@pytest.mark.parametrize("pool", KINDS)
async def test_two_slots_share_one_queue(rig, pool):
    workers = await start(rig, slots=2, **POOLS[pool])
    short, long, third, fourth = [await submit(rig, size) for size in (1000, 5000, 1000, 1000)]
    assert await backend_views(rig, "tasks", "waiting") == [(4, 2)]
    await end(
        rig, workers, long
    )  # far sooner than expected, and both of those that wait are behind the other
    running = [task.id.decode() for task in rig.proxy.pool.tasks if task.ticket.started_at is not None]
    assert running == [short, third]
    for task in (third, fourth, short):
        await end(rig, workers, task)
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("settings", [{"params": PINNED}, {"policy": "random"}], ids=["card", "random"])
async def test_a_task_never_waits_beside_a_free_slot_of_its_backend(rig, settings):
    workers = await start(rig, slots=2, **settings)
    await submit(rig, 5000)
    for _ in range(8):
        task = await submit(rig, 5000)
        assert await backend_views(rig, "tasks", "waiting") == [(2, 0)]
        await end(rig, workers, task)


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_tasks_with_one_affinity_key_stay_together(rig, policy):
    workers = await start(rig, 2, policy=policy, routes=routes(affinity="header:Session"))
    tasks = [await submit(rig, 1000, "Session: a") for _ in range(3)]
    assert list(home(workers, tasks[0]).ends) == open_tasks(rig) == tasks


@pytest.mark.parametrize("pool", KINDS)
async def test_submits_that_waited_for_a_backend_are_all_sent_when_it_comes(rig, pool):
    (worker,) = await start(rig, **POOLS[pool])
    await worker.backend.kill()
    await until(lambda: not rig.seen(worker).usable or rig.skip(0.5))
    clients = [await rig.submit("POST", "/tasks", size=1000, body=b"{}") for _ in range(3)]
    await worker.backend.start()
    await until(lambda: rig.seen(worker).usable or rig.skip(0.1))
    assert [(await client.reply()).status for client in clients] == [202] * 3
    assert await backend_views(rig, "tasks", "waiting") == [(3, 2)]
