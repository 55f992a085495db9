import asyncio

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
