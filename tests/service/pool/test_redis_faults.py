"""One fault at a time between replicas and a real redis-server, over real sockets."""

import asyncio
import logging
import re
import time
from pathlib import Path

import pytest
from redis import Redis

from tests.service.pool.replicas import beats, finish, queue_up, send, sizes_on
from tests.service.rig import until

both_queues = pytest.mark.parametrize("queue", ["proxy", "worker"])


def shared_of(replica):
    return replica.proxy.pool.shared


def warnings(caplog):
    return [
        each.message for each in caplog.records if each.levelno >= logging.WARNING and "Redis" in each.message
    ]


def keys_of(redis, pattern):
    with Redis(port=redis.port) as client:
        return client.keys(pattern)


def evict(redis, pattern):
    with Redis(port=redis.port) as client:
        assert client.delete(*client.keys(pattern))


@pytest.mark.parametrize(
    ("queue", "call"),
    [("proxy", b'"jobs": [['), ("worker", b'"charges": [['), ("proxy", b'"join"'), ("worker", b'"join"')],
)
async def test_a_call_from_before_a_join_is_refused(relay, rig, replicas, redis, caplog, queue, call):
    (replica,) = await replicas(1, 1, queue)
    delivered = asyncio.Event()
    held = relay.spoil(call, delivered)
    clients = [await send(replica, rig, 1)]
    if call == b'"join"':
        relay.spoil(b'"since"', "answer lost")
    await until(held.is_set)
    await until(lambda: warnings(caplog) and not shared_of(replica).trouble)
    await finish(rig, clients)
    await until(lambda: not keys_of(redis, "*slots"))

    rig.backends[0].gate.clear()
    clients, told = [await send(replica, rig, 2)], warnings(caplog)
    await until(lambda: shared_of(replica).outstanding == 1)
    with Redis(port=redis.port) as client:
        (key,) = client.keys("*:jobs") + client.keys("*:charges:*")
        jobs = client.hkeys(key)
        delivered.set()
        await beats()
        assert (client.hkeys(key), warnings(caplog)) == (jobs, told)
    await finish(rig, clients)


@pytest.mark.parametrize("key", ["offers", "jobs", "slots", "facts", "replicas"])
async def test_the_queue_outlives_an_eviction_and_then_its_leader(rig, replicas, redis, key):
    first, second, third = await replicas(3, 1, "proxy", policy="fcfs")
    clients = [await send(second, rig, 1), await queue_up(third, size=2), await queue_up(second, size=3)]
    await until(lambda: shared_of(first).outstanding == 3)
    evict(redis, f"cardlb:1:queue:{key}")
    first.server.stop()
    await asyncio.shield(first.running)
    await beats(15)
    assert sizes_on(rig.backends[0]) == ["1"]
    await finish(rig, clients)
    assert sizes_on(rig.backends[0]) == ["1", "2", "3"]
    await until(lambda: not keys_of(redis, "*:slots"))
    assert (await third.ask(size=4)).status == 200


@pytest.mark.parametrize("key", ["charges:*", "slots", "line:*"])
async def test_the_ledger_is_restated_after_an_eviction(rig, replicas, redis, caplog, key):
    first, second = await replicas()
    clients = [await send(first, rig, 100)]
    evict(redis, f"cardlb:1:{key}")
    await until(lambda: any("repairing" in line for line in warnings(caplog)))
    clients += [await send(second, rig, 1) for _ in range(3)]
    assert sorted(map(sizes_on, rig.backends)) == [["1", "1", "1"], ["100"]]
    await finish(rig, clients)
    await until(lambda: not keys_of(redis, "*line*") + keys_of(redis, "*slots"))


@both_queues
async def test_a_plan_that_is_evicted_is_published_again(replicas, redis, queue):
    await replicas(1, queue=queue)
    with Redis(port=redis.port) as client:
        (facts,) = client.keys("*facts")
        await until(lambda: client.hexists(facts, "plan"))
        client.delete(facts)
        await until(lambda: client.hexists(facts, "plan"))


@pytest.mark.parametrize(("message", "what"), [(b'{"grants":[[', "grants"), (b'[["job",', "leader")])
async def test_a_job_is_served_though_a_message_about_it_is_lost(relay, rig, replicas, message, what):
    group = await replicas(2, 1, "proxy")
    lost = relay.spoil(message, "lost")
    await finish(rig, [await queue_up(group[1], size=1)])
    assert lost.is_set()
    await until(lambda: any(shared_of(replica).repairs[what] for replica in group))


@both_queues
@pytest.mark.parametrize("command", ["XRANGE", "XADD", "HINCRBY"])
async def test_a_redis_that_refuses_a_command_gets_one_message_and_few_tries(
    rig, redis, caplog, queue, command
):
    with Redis(port=redis.port) as client:
        client.execute_command("ACL", "SETUSER", "default", f"-{command}")
        await rig.start(await rig.backend(), redis=redis.url, queue=queue)
        assert (await rig.ask(size=1)).status == 200
        await beats(20)
        calls = client.info("commandstats")["cmdstat_evalsha"]["calls"]
        assert calls <= 3  # at once, and then after 0.5 s and 1 s more
        (message,) = warnings(caplog)
        assert command in message and "cardlb_redis_up 0.0" in (await rig.admin.get("/metrics")).text
        assert client.keys() == []
        client.execute_command("ACL", "SETUSER", "default", f"+{command}")
        await until(lambda: not shared_of(rig).trouble)


async def test_a_command_that_only_affinity_needs_is_reported_once(rig, replicas, redis, caplog):
    (replica,) = await replicas(1, routes=[{"path": "/", "affinity": "header:Key"}])
    with Redis(port=redis.port) as client:
        client.execute_command("ACL", "SETUSER", "default", "-EXPIRE")
    await finish(rig, [await replica.submit("POST", "/", f"Key: {key}", size=1) for key in "abc"])
    (message,) = warnings(caplog)
    assert "affinity keys" in message


@both_queues
async def test_the_acl_in_the_docs_is_enough(rig, replicas, redis, caplog, queue):
    rules = re.search(r"`(~cardlb:.*?)`", (Path(__file__).parents[3] / "docs/replicas.md").read_text())[1]
    with Redis(port=redis.port) as client:
        client.execute_command("ACL", "SETUSER", "proxy", "on", ">word", *rules.split())
    redis.url = redis.url.replace("//", "//proxy:word@")
    _, second = await replicas(queue=queue, routes=[{"path": "/", "affinity": "header:Key"}])
    await finish(rig, [await second.submit("POST", "/", "Key: k", size=1)])
    await beats(12)
    assert warnings(caplog) == []


@both_queues
async def test_a_redis_that_is_full_is_named_as_the_cause(rig, replicas, redis, caplog, queue):
    (replica,) = await replicas(1, queue=queue)
    with Redis(port=redis.port) as client:
        client.config_set("maxmemory", 1)
        await until(lambda: shared_of(replica).trouble)
        await finish(rig, [await send(replica, rig, 1)])
        await beats(7)
        (message,) = warnings(caplog)
        assert "maxmemory" in message and shared_of(replica).trouble
        client.config_set("maxmemory", 0)
    await until(lambda: not shared_of(replica).trouble)


async def test_a_replica_whose_channel_stays_silent_serves_alone(relay, rig, replicas, caplog):
    (replica,) = await replicas(1, 1, "proxy")
    for _ in range(1000):
        relay.spoil(b"$7\r\nmessage", "lost")
    await finish(rig, [await queue_up(replica, size=1)])
    assert "channel" in warnings(caplog)[-1]


async def test_a_redis_that_is_too_old_is_named_as_the_cause(rig, redis, caplog):
    redis.kill()
    redis.start("--rename-command", "XRANGE", "")
    await rig.start(await rig.backend(), redis=redis.url)
    await until(lambda: warnings(caplog))
    assert "XRANGE" in shared_of(rig).trouble and "6.2 or later" in shared_of(rig).trouble


@pytest.mark.parametrize(("fault", "policy"), [("drain", "fcfs"), ("rejoin", "fcfs"), ("rejoin", "lwl")])
async def test_a_waiting_job_keeps_its_place(rig, replicas, redis, fault, policy):
    first, second = await replicas(2, 1 + (fault == "drain"), "proxy", policy=policy, size={"unit": 1})
    kept, *drained = rig.backends
    clients = [await send(first, rig, 100) for _ in rig.backends]
    clients += [await queue_up((second, first)[size % 2], size=size) for size in (1, 2, 3, 4, 5)]
    await beats()
    for backend in drained:
        for replica in (first, second):
            await replica.admin.post(f"/v1/backends/{backend.url}/drain")
        backend.gate.set()
    if fault == "rejoin":
        with Redis(port=redis.port) as client:
            client.zrem("cardlb:1:queue:replicas", shared_of(second)._link.replica)
    await beats()
    await finish(rig, clients)
    assert sizes_on(kept) == ["100", "1", "2", "3", "4", "5"]


@both_queues
async def test_a_stall_of_the_proxy_is_not_blamed_on_redis(relay, rig, replicas, caplog, queue):
    (replica,) = await replicas(1, queue=queue)
    delivered = asyncio.Event()
    held = relay.spoil(b'"since"', delivered)
    await held.wait()
    clients = [await replica.connect() for _ in range(40)]
    for client in clients:
        client.send("POST", size=1)
    time.sleep(0.6)
    delivered.set()
    await finish(rig, clients)
    await until(lambda: replica.proxy.pool.learning.jobs == 40)
    assert warnings(caplog) == []


@both_queues
@pytest.mark.parametrize("fate", ["lost", "answer lost"])
async def test_each_job_is_learned_from_once_over_a_rejoin(relay, rig, replicas, monkeypatch, queue, fate):
    (replica,) = await replicas(1, 3, queue)
    learning, served = replica.proxy.pool.learning, []
    monkeypatch.setattr(learning, "served", lambda number, *_: served.append(number))
    clients = [await send(replica, rig, 1)]
    spoiled = relay.spoil(b'"arrived"' if queue == "proxy" else b'"turn"', fate)
    clients += [await send(replica, rig, 1) for _ in range(2)]
    await until(lambda: spoiled.is_set() and shared_of(replica).outstanding == 3)
    await finish(rig, clients)
    await until(lambda: len(served) >= 3)
    await beats()
    assert (learning.jobs, sorted(served)) == (3, [0, 1, 2])
