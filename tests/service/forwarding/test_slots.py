"""Backends with several slots, with bodies and a queue waiting."""

import asyncio
import random

import pytest

from tests.service.rig import OK, until


@pytest.mark.parametrize("policy", ["card", "balanced", "least-connections", "power-of-two"])
async def test_no_job_goes_to_a_busy_backend_while_another_is_idle(rig, policy):
    backends, chance, overlaps = [await rig.backend() for _ in range(3)], random.Random(1), []
    for backend in backends:

        async def run(request, writer, running=set()):  # noqa: B006  # one set for each backend
            overlaps.extend(running)
            running.add(writer)
            await asyncio.sleep(float(request.get("X-Job-Size")))
            running.remove(writer)
            writer.write(OK)

        backend.reply = run
    await rig.start(*backends, slots=4, policy=policy, learning={"tune": False})

    async def user(client):
        for _ in range(50):
            assert (
                await client.send("POST", size=chance.expovariate(300), body=b"job").reply()
            ).status == 200

    await asyncio.gather(*[user(await rig.connect()) for _ in range(3)])
    assert overlaps == []


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_a_lowered_limit_counts_the_jobs_on_the_slots_that_it_took_away(rig, policy):
    gates = [asyncio.Event() for _ in range(4)]

    async def run(request, writer):
        await gates[int(request.body)].wait()
        writer.write(OK)

    backend = await rig.backend(run)
    await rig.start(backend, slots=3, policy=policy)
    clients = [await rig.submit("POST", body=b"%d" % number, size=1) for number in range(4)]
    rig.settings["slots"] = 1
    rig.server.reload()
    for number in range(3):
        assert rig.seen(backend).active == 3 - number
        gates[number].set()
        assert (await clients[number].reply()).status == 200
    await until(lambda: len(backend.requests) == 4)
    gates[3].set()
    assert (await clients[3].reply()).status == 200
