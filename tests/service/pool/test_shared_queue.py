"""Replicas that share their queue and the workers' slots, on a real redis-server."""

import asyncio
import random
import signal

import pytest
from redis import Redis

from cardlb import policy_names
from cardlb_loadtest.testbed import Testbed
from cardlb_service.pool.redis import sharing
from tests.service.pool.replicas import finish, gate_each, queue_up, send, sizes_on
from tests.service.rig import OK, Client, Rig, until


def refuse_overlaps(backend, seconds=None):
    """It runs a job for as many seconds as its size, whether or not the proxy stays."""
    busy = []

    async def run(request, writer):
        if busy:
            writer.write(b"HTTP/1.1 409 Conflict\r\nContent-Length: 0\r\n\r\n")
            return
        busy.append(request)
        await asyncio.sleep(seconds or float(request.get("X-Job-Size")))
        busy.clear()
        writer.write(OK)

    backend.reply = run
    backend.gate.set()


def policies_in_force(group):
    leaders = filter(None, (replica.proxy.pool.shared._leader for replica in group))
    return [leader.arbiter._dispatcher.policy.name for leader in leaders]


def assert_redis_is_clear(redis):
    with Redis(port=redis.port) as client:
        assert client.keys("*:jobs") == client.keys("*:slots") == []


async def test_no_worker_ever_has_two_jobs_under_any_policy(rig, replicas, redis):
    group, chance = await replicas(3, 3, "proxy", learning={"tune": False}), random.Random(1)
    for backend in rig.backends:
        refuse_overlaps(backend)

    async def user(replica):
        statuses = []
        for _ in range(10):
            client = (await replica.connect()).send("POST", size=round(chance.expovariate(1000), 5))
            if chance.random() < 0.1:  # it leaves at some point of its job's life
                await asyncio.sleep(chance.random() / 100)
                client.writer.transport.abort()
            else:
                statuses.append((await client.reply()).status)
        return statuses

    for policy in policy_names():
        users = asyncio.gather(*map(user, group * 4))
        for replica in group:
            await replica.admin.put("/v1/policy", json={"policy": policy})
        assert {status for each in await users for status in each} == {200}
        await until(lambda policy=policy: policy in policies_in_force(group))
    await until(lambda: all(each.proxy.pool.shared.outstanding == each.outstanding() == 0 for each in group))
    assert not any(each.proxy.pool.shared.trouble for each in group)
    assert_redis_is_clear(redis)


async def test_one_order_holds_for_all_replicas_and_a_freed_slot_needs_no_beat(rig, replicas, monkeypatch):
    routes = [{"path": "/urgent", "priority": 1}]
    first, second, third = await replicas(3, 1, "proxy", policy="sjf", routes=routes, size={"unit": 1})
    clients = [await send(second, rig, 7)]
    for replica, path, size in ((first, "/", 5), (second, "/", 3), (third, "/urgent", 9), (third, "/", 4)):
        clients.append(await queue_up(replica, path, size=size))
    await until(lambda: first.proxy.pool.shared.outstanding == 5)
    monkeypatch.setattr(sharing, "_BEAT_SECONDS", 3600)
    await asyncio.sleep(0.15)  # the last beat
    refuse_overlaps(rig.backends[0], seconds=0.03)
    await finish(rig, clients)
    assert sizes_on(rig.backends[0]) == ["7", "9", "3", "4", "5"]


async def test_a_backend_that_one_replica_has_drained_serves_only_the_others(rig, replicas):
    first, second = await replicas(queue="proxy", policy="fcfs")
    drained, kept = rig.backends
    await second.admin.post(f"/v1/backends/{drained.url}/drain")
    clients = [await queue_up(second, size=size) for size in (1, 2, 3)]
    await until(lambda: kept.requests)
    clients.append(await send(first, rig, 4))
    await finish(rig, clients)
    assert (sizes_on(drained), sizes_on(kept)) == (["4"], ["1", "2", "3"])


async def test_jobs_wait_for_a_first_backend(rig, replicas):
    _, second = await replicas(backends=0, queue="proxy")
    client, backend = await queue_up(second, size=1), await rig.backend()
    await second.admin.post("/v1/backends", json={"url": backend.url})
    assert (await client.reply()).status == 200


async def test_the_queue_outlives_a_leader_that_stops(rig, replicas):
    first, second, third = await replicas(3, 1, "proxy", policy="fcfs")
    clients = [await send(second, rig, 1), await queue_up(third, size=2), await queue_up(second, size=3)]
    first.server.stop()
    await asyncio.shield(first.running)
    await until(lambda: any(each.proxy.pool.shared.learning.leader for each in (second, third)))
    assert sizes_on(rig.backends[0]) == ["1"]
    await finish(rig, clients)
    assert sizes_on(rig.backends[0]) == ["1", "2", "3"]


@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGSTOP])
async def test_a_dead_leaders_waiting_jobs_vanish_and_its_running_one_keeps_its_slot(rig, redis, death):
    backend = await rig.backend()
    backend.gate.clear()
    with Testbed() as bed:
        victim = bed.start_cardlb([backend.url], f"--redis={redis.url}", "--policy=fcfs")
        process = bed._children[-1].process
        await asyncio.to_thread(bed.wait_ready)
        await rig.start(backend, redis=redis.url, policy="fcfs", timeouts={"orphan": 500})
        for size in (100, 200):
            streams = await asyncio.open_connection("127.0.0.1", int(victim.url.rpartition(":")[2]))
            rig.clients.append(Client(*streams).send("POST", size=size))
            await until(lambda: backend.requests)
        client, shared = await queue_up(rig, size=1), rig.proxy.pool.shared
        await until(lambda: shared.outstanding == 3)
        process.send_signal(death)
        await until(lambda: (shared.replicas, shared.outstanding, shared.learning.leader) == (1, 2, True))
        await until(lambda: shared.orphans == 1)
        rig.skip(480)
        await asyncio.sleep(0.1)
        assert sizes_on(backend) == ["100"]
        rig.skip(20)
        await finish(rig, [client])
        assert sizes_on(backend) == ["100", "1"]
        process.kill()


@pytest.mark.parametrize("fault", ["killed", "frozen"])
async def test_without_redis_each_serves_alone_and_overlaps_end_when_it_returns(rig, replicas, redis, fault):
    first, second = await replicas(backends=1, queue="proxy", policy="fcfs")
    (backend,) = rig.backends
    gates = gate_each(backend, "1234")
    clients = [await send(first, rig, 1), await queue_up(second, size=2), await queue_up(second, size=3)]
    redis.kill() if fault == "killed" else redis.process.send_signal(signal.SIGSTOP)
    shared = [each.proxy.pool.shared for each in (first, second)]
    await until(lambda: sizes_on(backend) == ["1", "2"] and all(each.trouble for each in shared))

    redis.start() if fault == "killed" else redis.process.send_signal(signal.SIGCONT)
    await until(lambda: all(not each.trouble and each.replicas == 2 for each in shared))
    clients.append(await queue_up(first, size=4))
    await until(lambda: shared[0].outstanding == 4)
    gates["2"].set()
    await until(lambda: shared[0].outstanding == 3)
    assert sizes_on(backend) == ["1", "2"]
    for gate in gates.values():
        gate.set()
    await finish(rig, clients)
    await until(lambda: shared[0].outstanding == 0)
    assert_redis_is_clear(redis)


async def test_broken_connections_to_redis_cause_no_overlap(rig, replicas, redis):
    first, second = await replicas(backends=1, queue="proxy", policy="fcfs")
    clients = [await send(first, rig, 1), await queue_up(second, size=2)]
    with Redis(port=redis.port) as client:
        for kind in ("pubsub", "normal"):
            client.client_kill_filter(_type=kind, skipme=True)
            await asyncio.sleep(0.3)
    assert sizes_on(rig.backends[0]) == ["1"]
    await finish(rig, clients)


async def test_the_signal_neither_takes_history_for_a_surge_nor_an_outage_for_a_lull(rig, replicas, redis):
    (first,) = await replicas(1, 3, "proxy", scaling={"mean": 9}, learning={"tune": False})
    for backend in rig.backends:
        backend.gate.set()
    for _ in range(40):
        await first.ask(size=1)
    await until(lambda: first.proxy.pool.learning.jobs == 40)
    late = Rig()
    await late.start(*rig.backends, redis=redis.url, scaling={"mean": 9})
    await until(lambda: late.proxy.pool.learning.jobs >= 40 and late.proxy.pool.learning.plan.recent)
    late.skip(0)
    late.skip(10)
    assert (await late.admin.get("/v1/scaling")).json()["busy"] == 0
    await late.close()

    redis.kill()
    await until(lambda: first.proxy.pool.shared.trouble)
    first.skip(1000)
    assert (await first.admin.get("/v1/scaling")).json()["backends_needed"] == 3
