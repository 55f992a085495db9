import asyncio

import pytest

from tests.service.pool.bench import Bench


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
