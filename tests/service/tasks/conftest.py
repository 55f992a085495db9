import asyncio
import os
from types import SimpleNamespace

import pytest
import uvicorn.server

from cardlb_service import server
from tests.service.admin.conftest import page
from tests.service.forwarding.test_tls import pki
from tests.service.pool.conftest import redis, relay

__all__ = ["page", "pki", "redis", "relay"]


@pytest.fixture(autouse=True)
def quick_starts_and_stops(monkeypatch):
    """Most of a short test would be loading the system's certificates, and the pauses of a proxy's stop."""
    monkeypatch.setenv("SSL_CERT_FILE", os.devnull)
    hasty = SimpleNamespace(**vars(asyncio) | {"sleep": lambda seconds: asyncio.sleep(seconds / 20)})
    monkeypatch.setattr(uvicorn.server, "asyncio", hasty)
    monkeypatch.setattr(server, "TICK_SECONDS", 0.01)
