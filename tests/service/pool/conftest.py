import asyncio

import pytest

from tests.service.pool.bench import Bench
from tests.service.pool.replicas import RedisServer, Relay
from tests.service.rig import Rig, until


@pytest.fixture
async def bench(monkeypatch):
    """Makes benches, and fails if anything connects."""
    made, connects = [], []
    monkeypatch.setattr(
        type(asyncio.get_running_loop()), "create_connection", lambda *call: connects.append(call)
    )
    yield lambda *args, **settings: made.append(Bench(*args, **settings)) or made[-1]
    for each in made:
        await each.pool.close()
    assert connects == []


@pytest.fixture
def redis(tmp_path):
    server = RedisServer(tmp_path)
    server.start()
    yield server
    if server.process.returncode is None:
        server.kill()


@pytest.fixture
async def relay(redis):
    """Replicas reach Redis through it."""
    relay = Relay(redis.port)
    await relay.start()
    redis.url = relay.url
    yield relay
    await relay.close()


@pytest.fixture
async def replicas(rig, redis):
    """Starts them in this process, with clocks that are far apart. The first leads."""
    others = []

    async def start(count=2, backends=2, queue="worker", **settings):
        pool = [await rig.backend() for _ in range(backends)]
        others.extend(Rig() for _ in range(count - 1))
        for number, replica in enumerate([rig, *others]):
            replica.clock.offset = number * 1e5
            await replica.start(*pool[:: -1 if number % 2 else 1], queue=queue, redis=redis.url, **settings)
        await until(lambda: all(replica.proxy.pool.shared.replicas == count for replica in [rig, *others]))
        for backend in pool:
            backend.gate.clear()
        return [rig, *others]

    yield start
    for other in others:
        await other.close()
