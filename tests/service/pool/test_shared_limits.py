"""Among replicas too, a backend's limit and its load count over all its slots."""

import pytest

from tests.service.pool.replicas import beats, finish, gate_each, queue_up, send, sizes_on
from tests.service.rig import until


@pytest.mark.parametrize("policy", ["fcfs", "lwl"])
async def test_a_backend_gets_no_job_until_it_is_under_its_lowered_limit(rig, replicas, policy):
    group = first, second = await replicas(2, 1, "proxy", policy=policy, slots=3)
    (backend,) = rig.backends
    gates = gate_each(backend, "1234")
    clients = [*[await send(first, rig, size) for size in (1, 2, 3)], await queue_up(second, size=4)]
    for replica in group:
        replica.settings["slots"] = 1
        await replica.admin.post("/v1/reload")
    await beats()
    for size in "12":
        gates[size].set()
        await beats()
        assert sizes_on(backend) == ["1", "2", "3"]
    for gate in gates.values():
        gate.set()
    await finish(rig, clients)


async def test_the_ledger_counts_load_by_backend(rig, replicas):
    group = await replicas(2, 3, slots=4, policy="lwl")
    clients = [await send(group[number % 2], rig, 1) for number in range(6)]
    assert [len(backend.requests) for backend in rig.backends] == [2, 2, 2]
    await finish(rig, clients)


async def test_the_ledger_counts_jobs_on_slots_that_are_no_longer_used(rig, replicas):
    first, second = await replicas(2, 2, slots=2, policy="least-connections")
    crowded, other = rig.backends
    await first.admin.post(f"/v1/backends/{other.url}/drain")
    clients = [await send(first, rig, 1) for _ in range(4)]
    second.settings["slots"] = 1
    await second.admin.post("/v1/reload")
    clients += [await send(second, rig, 1) for _ in range(4)]
    assert (len(crowded.requests), len(other.requests)) == (4, 4)
    await finish(rig, clients)


async def test_a_backend_that_one_replica_has_on_trial_gets_one_job_from_all(rig, replicas):
    first, second = await replicas(2, 1, "proxy", policy="fcfs", slots=3)
    first.seen(rig.backends[0]).on_trial = True
    first.proxy.pool.backends.set_enabled(first.seen(rig.backends[0]), True)
    await beats()
    clients = [await queue_up(second, size=size) for size in (1, 2, 3)]
    await until(lambda: rig.backends[0].requests)
    await beats()
    assert sizes_on(rig.backends[0]) == ["1"]
    await finish(rig, clients)
