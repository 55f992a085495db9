"""Replicas on one real redis-server: the ledger for workers that queue, and what both kinds have alike."""

import asyncio
import contextlib
import json
import random
import signal

import pytest
from redis import Redis

from cardlb import InputError
from cardlb_service.pool.redis import link
from tests.service.pool.replicas import RedisServer, finish, send, sizes_on
from tests.service.rig import OK, until


def leaders_of(group):
    return [replica for replica in group if replica.proxy.pool.shared.learning.leader]


async def test_a_replica_avoids_the_large_job_of_another(rig, replicas, redis):
    first, second = await replicas()
    clients = [await send(first, rig, 100), *[await send(second, rig, 1) for _ in range(3)]]
    assert sorted(map(sizes_on, rig.backends)) == [["1", "1", "1"], ["100"]]
    await until(lambda: first.proxy.pool.shared.outstanding == 4)
    await finish(rig, clients)
    await until(lambda: first.proxy.pool.shared.outstanding == 0)
    with Redis(port=redis.port) as client:
        assert client.keys("*line*") == client.keys("*slots") == client.keys("*charges*") == []


@pytest.mark.parametrize("policy", ["lwl", "least-connections", "round-robin"])
async def test_choosing_and_charging_is_atomic(rig, replicas, policy):
    group = await replicas(3, backends=30, policy=policy)
    clients = [await replica.connect() for _ in range(10) for replica in group]
    for client in clients:
        client.send("POST", size=100)
    await until(lambda: sum(len(backend.requests) for backend in rig.backends) == 30)
    assert [len(backend.requests) for backend in rig.backends] == [1] * 30
    await finish(rig, clients)


async def test_a_dead_replicas_charges_and_turn_expire(rig, replicas, redis, monkeypatch):
    (survivor,) = await replicas(1)
    monkeypatch.setattr(link, "LEASE_SECONDS", 0.6)
    dead = link.Link(redis.url)
    await dead.call(join=True, charges=[[f"{dead.replica}-1|1000", f"{rig.backends[0].url}#0", 0]])
    await dead.call(turn=0.2, jobs=1)
    client = await send(survivor, rig, 1)
    assert sizes_on(rig.backends[1]) == ["1"]
    assert "charged" not in await dead.call(charges=[[f"{dead.replica}-2|1", "slot", 0]])
    await until(
        lambda: (survivor.proxy.pool.shared.replicas, survivor.proxy.pool.shared.outstanding) == (1, 1)
    )
    await dead.close()
    await finish(rig, [client])


@pytest.mark.parametrize("fault", ["killed", "frozen"])
async def test_replicas_serve_on_without_redis_and_rejoin(rig, replicas, redis, fault):
    first, second = await replicas()
    clients = [await send(first, rig, 100)]
    redis.kill() if fault == "killed" else redis.process.send_signal(signal.SIGSTOP)
    clients.append(await send(first, rig, 1))
    assert sorted(map(sizes_on, rig.backends)) == [["1"], ["100"]]
    assert (await first.state())["shared"]["connected"] is False
    assert "cardlb_redis_up 0.0" in (await first.admin.get("/metrics")).text
    assert (await first.admin.get("/readyz")).status_code == 200

    redis.start() if fault == "killed" else redis.process.send_signal(signal.SIGCONT)
    await until(lambda: not first.proxy.pool.shared.trouble and second.proxy.pool.shared.outstanding == 2)
    await until(lambda: not second.proxy.pool.shared.trouble)
    clients.append(await send(second, rig, 2))
    assert sorted(map(sizes_on, rig.backends)) == [["1", "2"], ["100"]]
    await finish(rig, clients)


@pytest.mark.parametrize("queue", ["worker", "proxy"])
async def test_replicas_learn_from_all_traffic_and_share_one_set_of_thresholds(rig, replicas, queue):
    group = await replicas(3, queue=queue, size={"unit": 1})
    clients = [await group[number % 3].submit(size=20 if number % 20 == 0 else 1) for number in range(270)]
    await until(lambda: all(replica.proxy.pool.learning.jobs == 270 for replica in group))
    await until(lambda: all(replica.proxy.pool.dispatcher.thresholds for replica in group))
    await until(lambda: len({replica.proxy.pool.dispatcher.thresholds for replica in group}) == 1)
    await until(lambda: len(leaders_of(group)) == 1)
    (leader,) = leaders_of(group)  # not the first, if this process has stalled for a second
    others, plan = [each for each in group if each is not leader], leader.proxy.pool.learning.plan
    assert [each.proxy.pool.learning.plan.calibration for each in others] == [plan.calibration] * 2

    await finish(rig, clients)
    leader.server.stop()
    await asyncio.shield(leader.running)
    await until(lambda: len(leaders_of(others)) == 1)


@pytest.mark.parametrize("queue", ["worker", "proxy"])
async def test_replicas_follow_a_fail_over(relay, rig, replicas, redis, tmp_path, queue):
    standby = RedisServer(tmp_path)
    standby.start()
    with Redis(port=redis.port) as old, Redis(port=standby.port) as new, contextlib.ExitStack() as ending:
        ending.callback(standby.kill)
        old.config_set("repl-diskless-sync-delay", 0)
        new.replicaof("127.0.0.1", redis.port)
        first, second = await replicas(queue=queue)
        clients = [await send(first, rig, 100)]
        await until(lambda: new.info("replication")["master_link_status"] == "up")
        new.replicaof("NO", "ONE")
        old.replicaof("127.0.0.1", standby.port)
        shared = [replica.proxy.pool.shared for replica in (first, second)]
        await until(lambda: all(each.trouble for each in shared))
        relay.port = standby.port
        await until(lambda: not any(each.trouble for each in shared))
        clients.append(await send(second, rig, 1))
        assert sorted(map(sizes_on, rig.backends)) == [["1"], ["100"]]
        await until(lambda: shared[0].outstanding == 2)
        await finish(rig, clients)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("redis://:hunter2@a?ssl=true", "rediss://.* the option ssl"),
        ("redis://:hunter2@a?socket_timeout=soon", "must be a URL"),
        ("redis://:hunter2@a:port", "must be a URL"),
        ("http://:hunter2@a", "must be a URL"),
    ],
)
def test_a_bad_url_is_explained_without_its_password(url, cause):
    with pytest.raises(InputError, match=cause) as caught:
        link.Link(url)
    assert "hunter2" not in str(caught.value)


async def test_each_pool_shares_a_ledger_of_its_own_and_pins_hold(rig, replicas):
    own = [await rig.backend(), await rig.backend()]
    routes = [{"path": "/large", "pool": "large", "affinity": "header:Key"}]
    first, second = await replicas(pools={"large": {"backends": [each.url for each in own]}}, routes=routes)
    for backend in own:
        backend.gate.clear()
    clients = [await first.submit("POST", "/large", "Key: k", size=100) for _ in range(3)]
    await until(lambda: second.proxy.pools.by_name["large"].shared.outstanding == 3)
    clients.append(await second.submit("POST", "/large", size=1))
    await until(lambda: sorted(map(sizes_on, own)) == [["1"], ["100"] * 3])
    assert second.proxy.pool.shared.outstanding == 0
    await finish(rig, clients)


async def test_the_leader_learns_from_anothers_requests_and_shares_its_model(rig, replicas, redis):
    leader, follower = await replicas(slots=20, learning={"tune": False})

    async def work(request, writer):
        await asyncio.sleep(json.loads(request.body)["pages"] / 1000)  # Redis times jobs by its own clock
        writer.write(OK)

    for backend in rig.backends:
        backend.reply = work
        backend.gate.set()
    clients, chance = [await follower.connect() for _ in range(4)], random.Random(1)
    async with asyncio.timeout(60):
        while not (follower.proxy.pool.sizer.model and follower.proxy.pool.sizer.model.in_use):
            bodies = [b'{"pages": %d, "title": "xyzzy"}' % chance.choice([5, 20, 80]) for _ in clients]
            await asyncio.gather(
                *(c.send("POST", body=b).reply() for c, b in zip(clients, bodies, strict=True))
            )
    assert [each.proxy.pool.learning.tuner.cpu_seconds > 0 for each in (leader, follower)] == [True, False]
    with Redis(port=redis.port) as client:
        kept = repr([client.xrange("cardlb:1:events"), client.hgetall("cardlb:1:facts")])
    assert ("described" in kept, "xyzzy" in kept, "pages" in kept) == (True, False, False)


async def test_a_repair_is_logged_and_counted(replicas, caplog):
    (replica,) = await replicas(1)
    replica.proxy.pool.shared.repaired("keys", "2 were missing")
    assert 'cardlb_redis_repairs_total{what="keys"} 1.0' in (await replica.admin.get("/metrics")).text
    assert "repairing the keys of the pool default in Redis: 2 were missing" in caplog.text
