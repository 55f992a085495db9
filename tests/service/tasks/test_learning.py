"""What is learned from tasks that only the proxy polls for, on a clock that the test moves."""

import random

import pytest

from cardlb.learning.demand import Staffing
from tests.service.tasks.workers import end, learned, let_pass, open_tasks, play, start, submit


async def test_a_size_is_learned_without_the_wait_in_the_worker_and_with_few_polls(rig):
    (worker,) = await start(rig, size={})
    for burst in range(20):  # in bursts, so that the mean task waits for twice its own time
        await play(rig, 0, [{"takes": 10}] * 5, None)
        await let_pass(rig, 70, step=0.5)
        await learned(rig, lambda plan, burst=burst: burst < 2 or plan.calibration.routes)
    assert open_tasks(rig) == []
    (size,) = rig.proxy.pool.learning.plan.calibration.routes.values()
    assert size == pytest.approx(10, rel=0.2)
    assert len(worker.own_polls) <= 3.2 * len(worker.ends)


async def test_speeds_are_learned(rig):
    fast, slow = await start(rig, 2, policy="round-robin")
    slow.speed = 1 / 3
    await play(rig, 20, [{"takes": 10, "size": 10}] * 80, step=1)
    await learned(rig, lambda plan: plan.calibration.speeds)
    assert rig.seen(fast).speed / rig.seen(slow).speed == pytest.approx(3, rel=0.3)


async def test_under_a_held_policy_the_thresholds_of_card_are_learned_too(rig):
    workers = await start(rig, 2, policy="balanced")
    sizes = [60 if number % 10 == 0 else 2 for number in range(230)]
    await play(rig, 4.6, [{"takes": size, "size": size} for size in sizes], step=1.2)
    await learned(rig, lambda plan: rig.proxy.pool.dispatcher._sent.thresholds)
    await let_pass(rig, 300, step=2)
    assert open_tasks(rig) == []
    large = [await submit(rig, 600) for _ in range(2)]
    assert sorted(len(worker.ends.keys() & large) for worker in workers) == [0, 2]


async def test_warmth_is_learned(rig):
    workers, chance, swaps = await start(rig, 3, size={"predict": False}), random.Random(1), []

    def loading_models():
        loaded = None

        def seconds(order):
            nonlocal loaded
            swaps.append(order["model"] != loaded)
            loaded = order["model"]
            return 2 + 10 * swaps[-1]

        return seconds

    for worker in workers:
        worker.seconds = loading_models()
    orders = ({"model": chance.choice(["alpha", "bravo", "charlie"])} for _ in range(2000))
    while not rig.proxy.pool.learning.plan.warm:
        await play(rig, 8, [next(orders) for _ in range(20)], step=0.5)
    await play(rig, 8, [next(orders) for _ in range(60)], step=1)
    assert sum(swaps[-40:]) < 14  # by chance it would be 27


async def test_open_tasks_count_in_the_scaling_signal(rig, monkeypatch):
    workers = await start(rig, scaling={"mean": 50})
    pool = rig.proxy.pool
    monkeypatch.setattr(type(pool.scaler.demand), "question", lambda *_: None)  # the twin is not needed

    async def signal():
        return (await rig.admin.get("/v1/scaling")).json()

    await play(rig, 10, [{"takes": 5, "size": 5}] * 45, step=0.5)
    await learned(rig, lambda plan: plan.recent)
    await let_pass(rig, 1)
    assert (await signal())["busy"] == pytest.approx(0.5, rel=0.25)
    pool.scaler.demand.adopt(Staffing(0.5, 1, True))
    assert (await signal())["backends_needed"] == 1
    tasks = [await submit(rig, 300) for _ in range(4)]  # those that wait are three workers' work for 300 s
    assert (await signal())["backends_needed"] == 4
    for task in tasks[1:]:
        await end(rig, workers, task)
    await let_pass(rig, 1500, step=100)
    assert (await signal())["backends_needed"] > 0  # nothing has come for long, but one task still runs
