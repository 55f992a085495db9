"""slots = "auto" over real sockets, with bodies, alone and on replicas that share a real Redis."""

import asyncio
import random

import pytest

from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.concurrency.study import Finding
from tests.service.pool.replicas import finish, gate_each, queue_up, send, sizes_on
from tests.service.rig import OK, until

AUTO = {"slots": "auto", "learning": {"tune": False}, "size": {"predict": False}}
TOO_MANY = b"HTTP/1.1 429 Too Many Requests\r\nContent-Length: 0\r\n\r\n"


def run_at_once(backend, count, refuse=False):
    threads = asyncio.Semaphore(count)

    async def run(request, writer):
        if refuse and threads.locked():
            writer.write(TOO_MANY)
            return
        async with threads:
            await asyncio.sleep(float(request.get("X-Job-Size")))
        writer.write(OK)

    backend.reply = run
    backend.gate.set()


async def play_until(group, done, users=8):
    """Returns the statuses."""
    chance, statuses = random.Random(1), []

    async def user(replica):
        client = await replica.connect()
        while not done():
            client.send("POST", size=round(0.01 + chance.expovariate(25), 3), body=b"x" * 2000)
            statuses.append((await client.reply()).status)
            await asyncio.sleep(chance.expovariate(25))

    async with asyncio.timeout(60):
        await asyncio.gather(*(user(group[number % len(group)]) for number in range(users)))
    return statuses


def all_have(group, slots):
    given = [backend.allowance for replica in group for backend in replica.proxy.pool.backends]
    return all(each.slots == slots and each.overlap is not Overlap.FAIR_SHARE for each in given)


@pytest.mark.parametrize("count", [1, 2], ids=["alone", "replicas"])
@pytest.mark.parametrize("refuse", [False, True], ids=["queues", "refuses"])
async def test_the_number_of_threads_is_found(rig, replicas, count, refuse):
    if count == 1:
        await rig.start(await rig.backend(), await rig.backend(), **AUTO)
    group = [rig] if count == 1 else await replicas(count, 2, "proxy", **AUTO)
    for backend in rig.backends:
        run_at_once(backend, 2, refuse)
    assert all_have(group, 64)
    statuses = await play_until(group, lambda: all_have(group, 2), users=12)
    assert set(statuses) == ({200, 429} if refuse else {200})
    jobs = sum(len(backend.requests) for backend in rig.backends)
    later = await play_until(
        group, lambda: sum(len(each.requests) for each in rig.backends) > jobs + 100, users=12
    )
    assert later.count(429) <= 4  # probes


async def test_the_leader_lets_another_replicas_short_job_start_beside_a_long_one(rig, replicas):
    leader, other = group = await replicas(2, 1, "proxy", **AUTO)
    (backend,), sharing = rig.backends, Concurrency(UNLIMITED, 1, 1.0)
    found = Finding(sharing, sharing, clear=True, most_open=5)
    leader.proxy.pool.learning._learner.slots.studies.findings[rig.seen(backend).number] = found
    run_at_once(backend, 1)
    await play_until(group, lambda: all_have(group, 1), users=1)
    assert other.seen(backend).allowance.overlap is Overlap.BESIDE
    backend.requests.clear()
    gates = gate_each(backend, ["100", "80", "1"])
    clients = [await send(leader, rig, 100), await queue_up(other, size=80), await send(other, rig, 1)]
    assert sizes_on(backend) == ["100", "1"]
    gates["100"].set()
    gates["1"].set()
    await until(lambda: sizes_on(backend) == ["100", "1", "80"])
    gates["80"].set()
    await finish(rig, clients)
