"""Waiting requests move to free workers, over real sockets and with the default policy."""

from tests.service.rig import until


async def test_workers_that_join_take_their_part_of_the_backlog(rig):
    first, *late = backends = [await rig.backend() for _ in range(3)]
    await rig.start(first)
    for backend in backends:
        backend.gate.clear()
    clients = [await rig.submit("POST", size=1) for _ in range(12)]
    for backend in late:
        await rig.admin.post("/v1/backends", json={"url": backend.url})
    await until(lambda: all(backend.requests for backend in backends))
    for backend in late:
        backend.gate.set()
    assert [(await client.reply()).status for client in clients[1:]] == [200] * 11
    first.gate.set()
    assert (await clients[0].reply()).status == 200
    assert (len(first.requests), sum(len(backend.requests) for backend in late)) == (1, 11)
    await rig.assert_ledger_is_zero()


async def test_jobs_behind_one_that_runs_far_past_its_estimate_move(rig):
    stuck, other = await rig.backend(), await rig.backend()
    await rig.start(stuck, other, size={"unit": 1})
    stuck.gate.clear()
    other.gate.clear()
    late, early, *behind = [await rig.submit("POST", size=size) for size in (20, 100, 1, 1, 1)]
    assert rig.seen(stuck).jobs == 4
    rig.skip(41)
    other.gate.set()
    replies = [await client.reply() for client in (early, *behind)]
    assert [reply.get("X-Cardlb-Backend") for reply in replies] == [other.url] * 4
    stuck.gate.set()
    assert ((await late.reply()).status, len(stuck.requests)) == (200, 1)
    await rig.assert_ledger_is_zero()
