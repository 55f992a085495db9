from tests.service.rig import until


async def test_card_acts_as_lwl_and_then_derives_thresholds(rig):
    await rig.start(await rig.backend(), await rig.backend())
    assert (await rig.state())["params"] is None
    client = await rig.connect()
    for number in range(250):  # the tags claim a load far above 1
        assert (await client.send(size=20 if number % 20 == 0 else 1).reply()).status == 200
    await until(lambda: rig.proxy.pool.dispatcher.thresholds)
    assert [round(cut) for cut in (await rig.state())["params"]["size_cuts"]] == [1, 20]
