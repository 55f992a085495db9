"""Affinity keys among replicas, on a real redis-server."""

import asyncio
import itertools
import json
import re
import signal

import pytest
from redis import Redis

from cardlb_service.routing.keys import digest
from tests.service.rig import PATIENCE, until
from tests.service.routing.streams import ROUTES, Streamer

pytestmark = pytest.mark.parametrize("queue", ["proxy", "worker"])
HOMES = "cardlb:1:keys:homes"


def where(reply):
    assert reply.status < 300
    return reply.get("X-Cardlb-Backend")


@pytest.fixture
def start(rig, replicas, queue):
    async def start(*routes, **settings):
        group = await replicas(2, 3, queue, policy="round-robin", routes=list(routes), **settings)
        for backend in rig.backends:
            backend.gate.set()
        return group

    return start


@pytest.mark.parametrize("slot", [True, False])
async def test_a_new_key_that_reaches_two_replicas_at_once_gets_one_backend(start, slot):
    group, homes = await start({"affinity": "header:Key", "slot": slot}), []
    clients = [await replica.connect() for replica in group * 2]
    for key in range(30):
        replies = await asyncio.gather(*(each.send("POST", "/", f"Key: {key}").reply() for each in clients))
        homes.append(set(map(where, replies)))
    assert {len(each) for each in homes} == {1}
    assert len(set.union(*homes)) == 3


async def test_a_reply_waits_until_its_key_is_shared(rig, start, redis):
    first, second = await start(
        {"method": "POST", "remember": "json:id"}, {"path": "/tasks/*", "affinity": "path:2", "slot": False}
    )
    numbers = itertools.count(10)

    async def submit(request, writer):
        writer.write(b'HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n{"id": %d}' % next(numbers))

    for backend in rig.backends:
        backend.reply = submit
    for _ in range(10):
        task = await first.ask("POST")
        assert where(await second.ask("GET", f"/tasks/{task.body[7:9].decode()}")) == where(task)

    for backend in rig.backends:
        backend.gate.clear()
    reply = asyncio.create_task((await first.submit("POST")).reply())
    await until(lambda: sum(len(backend.requests) for backend in rig.backends) == 21)
    redis.process.send_signal(signal.SIGSTOP)
    for backend in rig.backends:
        backend.gate.set()
    assert not (await asyncio.wait([reply], timeout=0.2))[0]
    assert (
        await reply
    ).body == b'{"id": 30}'  # a Redis that hangs holds it up only until two calls have failed
    redis.process.send_signal(signal.SIGCONT)


async def test_only_the_event_with_the_id_waits_until_its_key_is_shared(rig, start, relay):
    first, second = await start(*ROUTES)
    streamer = Streamer(rig.backends)
    for name in (b"r1", b"r2", b"r3"):
        client, home = await streamer.open(first)
        streamer.send(b": queued\n\n")
        await client.read(b": queued\n\n")
        stored = asyncio.Event()
        storing = relay.spoil(digest(name).hex().encode(), stored)
        streamer.send(b'data: {"response": {"id": "%b"}}\n\n' % name)
        await asyncio.wait_for(storing.wait(), PATIENCE)
        streamer.send(b"data: [DONE]\n\n")
        streamer.end()
        rest = asyncio.create_task(client.read(b"0\r\n\r\n"))
        assert not (await asyncio.wait([rest], timeout=0.05))[0]
        stored.set()
        assert re.search(rb"%b.*\[DONE]" % name, await rest, re.DOTALL)
        assert {where(await second.ask("GET", f"/responses/{name.decode()}")) for _ in range(3)} == {home}
    await first.assert_ledger_is_zero()


async def test_a_key_moves_for_all_when_its_backend_goes(rig, start):
    first, second = await start({"affinity": "header:Key"})
    (home,) = {where(await replica.ask("POST", "/", "Key: k")) for replica in (first, second)}
    await second.admin.delete(f"/v1/backends/{home}")
    await second.admin.post("/v1/backends", json={"url": home})
    await second.admin.post(f"/v1/backends/{home}/drain")
    (moved,) = {where(await replica.ask("POST", "/", "Key: k")) for replica in (second, first)}
    assert moved != home


async def test_a_key_is_not_taken_from_a_backend_that_one_replica_has_yet_to_find(rig, start):
    first, second = await start({"affinity": "header:Key"})
    home = where(await first.ask("POST", "/", "Key: k"))
    await second.admin.delete(f"/v1/backends/{home}")
    assert where(await second.ask("POST", "/", "Key: k")) != home
    assert where(await first.ask("POST", "/", "Key: k")) == home


async def test_keys_outlive_redis_and_are_kept_there_only_as_digests_within_their_limit(start, redis):
    first, second = await start({"affinity": "header:Key"}, limits={"affinity_keys": 6})
    homes = {key: where(await first.ask("POST", "/", f"Key: xyzzy{key}")) for key in range(9)}
    with Redis(port=redis.port) as client:
        kept = client.hgetall(HOMES)
    assert (len(kept), "xyzzy" in repr(kept)) == (6, False)
    redis.kill()
    await until(lambda: first.proxy.pool.shared.trouble and second.proxy.pool.shared.trouble)
    assert where(await first.ask("POST", "/", "Key: xyzzy8")) == homes[8]
    redis.start()
    with Redis(port=redis.port) as client:
        await until(lambda: client.hlen(HOMES) == 6 and not second.proxy.pool.shared.trouble)
    for key in (8, 6, 7, 3):
        assert where(await second.ask("POST", "/", f"Key: xyzzy{key}")) == homes[key]


async def test_a_remembered_key_beats_a_guess_from_an_outage(rig, start, redis):
    group = await start({"method": "POST", "remember": "header:Id"}, {"affinity": "path:1", "slot": False})
    for backend in rig.backends:
        backend.reply = b"HTTP/1.1 200 OK\r\nId: %d\r\nContent-Length: 0\r\n\r\n" % backend.port
    redis.kill()
    await until(lambda: all(each.proxy.pool.shared.trouble for each in group))
    homes = {reply.get("Id"): where(reply) for reply in [await group[1].ask("POST") for _ in range(3)]}

    async def polled(replica):
        return {task: where(await replica.ask("GET", f"/{task}")) for task in sorted(homes, key=homes.get)}

    await group[0].admin.post(f"/v1/backends/{rig.backends[0].url}/drain")
    assert await polled(group[0]) != homes
    redis.start()
    await until(
        lambda: all(
            each.proxy.pool.shared.replicas == 2 and not each.proxy.pool.shared.trouble for each in group
        )
    )
    with Redis(port=redis.port) as client:
        await until(
            lambda: sorted(json.loads(entry)[0] for entry in client.hvals(HOMES)) == sorted(homes.values())
        )
    assert [await polled(replica) for replica in group] == [homes, homes]
