import logging

import pytest
import uvloop

from tests.service.rig import Rig, until


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
async def rig(caplog):
    rig = Rig()
    yield rig
    await rig.close()
    if rig.server is not None:
        buffers = rig.proxy.buffers
        await until(lambda: not (buffers.memory or buffers.disk or buffers.descriptors))
    # An exception in a protocol callback is only logged, so it would pass unseen.
    assert [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []
