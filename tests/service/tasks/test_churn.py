"""Tasks and ordinary jobs, while drains and reloads come in an order drawn from a seed."""

import asyncio
import json
import random

from tests.service.rig import PATIENCE
from tests.service.tasks.workers import drain, let_pass, poll, reload, start

CHANGES = {
    "policy": ["card", "balanced", "fcfs", "lwl", "round-robin"],
    "slots": [1, 2, 3],
}


async def test_each_is_sent_once_and_the_ledger_ends_at_zero(rig):
    workers, chance, clients = await start(rig, 3, timeouts={"idle": 1e6}), random.Random(1), []
    for number in range(150):
        worker, size, draw = chance.choice(workers), chance.choice([1, 5, 30]), chance.random()
        if draw < 0.6:
            body = json.dumps({"id": number, "takes": size * chance.uniform(0.3, 2)}).encode()
            path = "/tasks" if draw < 0.4 else "/job"
            clients.append((await rig.connect()).send("POST", path, size=size, body=body))
        elif draw < 0.7 and worker.ends:
            await poll(rig, chance.choice(list(worker.ends)))
        elif draw < 0.8:
            name = chance.choice(list(CHANGES))
            await reload(rig, **{name: chance.choice(CHANGES[name])})
        elif draw < 0.9 and worker is not workers[0]:
            await drain(rig, worker, chance.choice(["drain", "enable"]))
        await let_pass(rig, chance.expovariate(1))
    async with asyncio.timeout(PATIENCE):
        while rig.outstanding() or rig.proxy.exchanges:
            await let_pass(rig, 5)
            await asyncio.sleep(0)
    assert {(await client.reply()).status for client in clients} == {200, 202}
    sent = [each.body for worker in workers for each in worker.backend.requests if each.body]
    assert len(sent) == len(set(sent)) == len(clients)
    assert not rig.proxy.counts["task_timeout"]
    await rig.assert_ledger_is_zero()
