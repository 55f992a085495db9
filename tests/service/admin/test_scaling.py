import asyncio
from dataclasses import replace

import numpy as np
import pytest

from cardlb.capacity.allowances import Allowance, Member
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.demand import Demand, Staffing
from cardlb.learning.plan import Choice, Recent
from tests.service.rig import OK


async def test_without_a_target_there_is_no_signal(rig):
    await rig.start(await rig.backend())
    answer = await rig.admin.get("/v1/scaling")
    assert (answer.status_code, "scaling.p99" in answer.text) == (422, True)
    assert "needed" not in (await rig.admin.get("/metrics")).text


async def test_the_signal_is_above_zero_as_soon_as_a_job_waits_for_an_empty_pool(rig):
    await rig.start(scaling={"p99": 5})
    assert "cardlb_backends_needed 0.0" in (await rig.admin.get("/metrics")).text
    await rig.submit()
    assert "cardlb_backends_needed 1.0" in (await rig.admin.get("/metrics")).text
    assert (await rig.admin.get("/v1/scaling")).json()["backends_needed"] == 1


async def test_the_twin_is_asked_about_real_traffic(rig):
    async def work(request, writer):
        rig.clock.offset += 1
        writer.write(OK)

    await rig.start(await rig.backend(work), policy="fcfs", scaling={"mean": 1.2}, learning={"tune": False})
    client = await rig.connect()
    async with asyncio.timeout(60):
        while (view := (await rig.admin.get("/v1/scaling")).json())["reachable"] is None:
            if rig.proxy.pool.scaler._asking is None:
                await client.send(size=1).reply()
                rig.skip(0)
            await asyncio.sleep(0.002)
    assert 0.5 < view["busy"] <= 1.05
    assert view["reachable"] and view["backends_needed"] == view["workers_needed"] <= 2


async def test_backends_with_many_slots_are_counted_by_what_they_can_do(rig, monkeypatch):
    await rig.start(await rig.backend(), await rig.backend(), slots=64, scaling={"mean": 5})
    pool, sharing = rig.proxy.pool, Member(Concurrency(UNLIMITED, 1, 1.0), Allowance(64, 64))
    ones, demand, now = np.ones(100), Demand(), pool.clock()
    recent = Recent("fcfs", Choice("fallback"), None, (1 / 64,) * 128, 0, ones, ones, ones, 0)
    plan = replace(pool.learning.plan, recent=replace(recent, members=(sharing,) * 2), jobs=(ones, ones))
    for second in range(-360, 1):
        demand.observe(now + second, 3 * second, plan)
    monkeypatch.setattr(pool.scaler, "tick", lambda *_: None)
    pool.scaler.demand = demand
    assert (await rig.admin.get("/v1/scaling")).json()["backends_needed"] == 2  # until the twin has run
    demand.adopt(Staffing(demand.question(now).busy, 4, True))
    view = (await rig.admin.get("/v1/scaling")).json()
    assert (view["backends_needed"], view["workers_needed"], view["workers"]) == (4, 256, 128)
    assert view["busy"] == pytest.approx(192, rel=0.02)
