"""Tenants and deadlines across replicas, on a real redis-server."""

import json

from redis import Redis

from cardlb_service.pool.redis.arbiter import Arbiter
from tests.service.pool.replicas import finish, gate_each, queue_up, send, sizes_on
from tests.service.pool.test_arbiter import grants_after, job, offer
from tests.service.rig import until


async def test_a_flood_through_two_replicas_is_one_tenant_and_another_goes_before_it(rig, replicas):
    first, second = await replicas(2, 1, "proxy", tenant="header:X-Api-Key", policy="fcfs")
    clients = [await send(first, rig, 1)]
    for size, replica in enumerate([first, second, first, second], start=2):
        clients.append(await queue_up(replica, "/", "X-Api-Key: flood-secret", size=size, body=b"{}"))
    for size in (8, 9):
        clients.append(await queue_up(second, "/", "X-Api-Key: light", size=size, body=b"{}"))
    await finish(rig, clients)
    order = sizes_on(rig.backends[0])
    assert order.index("8") <= 2 and [size for size in order if size in "2345"] == list("2345")


async def test_redis_holds_no_key_in_the_clear(rig, replicas, redis):
    (replica,) = await replicas(1, 1, "proxy", tenant="header:X-Api-Key")
    clients = [await send(replica, rig, 1), await queue_up(replica, "/", "X-Api-Key: my-secret", size=1)]
    with Redis(port=redis.port) as client:
        await until(lambda: sum(map(client.hlen, client.keys("*:jobs"))) == 2)
        texts = [text for key in client.keys("*:jobs") for text in client.hvals(key)]
    assert all("tenant" in json.loads(text) and b"secret" not in text for text in texts)
    await finish(rig, clients)


async def test_a_job_that_waits_behind_another_replicas_is_refused_unstarted_when_its_time_is_up(
    rig, replicas
):
    first, second = await replicas(2, 1, "proxy", policy="fcfs", size={"unit": 1})
    gates = gate_each(rig.backends[0], ["9", "0.1", "1"])
    running = await send(first, rig, 9)
    late = await queue_up(second, "/", "X-Job-Timeout: 0.3", size=0.1, body=b"{}")
    patient = await queue_up(second, size=1)
    reply = await late.reply()
    assert (reply.status, json.loads(reply.body)["error"]) == (503, "too_late")
    for gate in gates.values():
        gate.set()
    await finish(rig, [running, patient])
    assert sizes_on(rig.backends[0]) == ["9", "1"]


def test_the_leader_puts_doubtful_jobs_last_until_their_clients_have_shown_patience():
    arbiter = Arbiter(1, lambda size, speed, started_at: started_at + 60)
    grants_after(arbiter, offer("r", "a"), job("r-00"))
    waiting = [job(f"r-{number:02}", 50.0, doubt=[0.0, 5.0]) for number in range(1, 30)]
    grants_after(arbiter, *waiting, job("r-98", 50.0), job("r-99", 50.0))
    arbiter.hear([("ended", "r-00")], 51.0, 1051.0)
    assert arbiter.take_orders()["grants"] == [("r-98", "a#0")]
    arbiter.hear([("ended", "r-98")], 56.0, 1056.0)
    assert arbiter.take_orders()["grants"] == [("r-01", "a#0")]
