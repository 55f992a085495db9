"""A request with no slot asks about a job that still waits, on one replica or through another."""

import asyncio

import pytest

from tests.service.rig import OK, until
from tests.service.routing.tasks import where

ROUTES = [{"path": "/status", "affinity": "header:Key", "slot": False}, {"affinity": "header:Key"}]

pytestmark = pytest.mark.parametrize("setup", ["alone", "same replica", "other replica"])


def hold_jobs(backend):
    """Jobs wait for the event that this returns, and polls are answered at once."""
    jobs = asyncio.Event()

    async def answer(request, writer):
        if request.head.target != b"/status":
            await jobs.wait()
        writer.write(OK)

    backend.reply = answer
    backend.gate.set()
    return jobs


@pytest.fixture
async def busy(rig, replicas, setup):
    """Both workers have a job. Gives the replica to poll, and the event that ends each worker's jobs."""
    asked, settings = rig, {"policy": "balanced", "routes": ROUTES}
    if setup == "alone":
        await rig.start(await rig.backend(), await rig.backend(), **settings)
    else:
        asked = (await replicas(2, 2, "proxy", **settings))[setup == "other replica"]
    ends = {backend.url: hold_jobs(backend) for backend in rig.backends}
    for _ in ends:
        await rig.submit("POST")
    await until(lambda: all(backend.requests for backend in rig.backends))
    return asked, ends


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_the_job_takes_the_first_free_worker_and_later_polls_follow_it(rig, busy, method):
    asked, ends = busy
    job = await rig.submit("POST", "/", "Key: k", body=b"{}")
    (polled,) = {where(await asked.ask(method, "/status", "Key: k")) for _ in range(3)}
    (other,) = ends.keys() - {polled}
    ends[other].set()
    assert where(await job.reply()) == other == where(await asked.ask(method, "/status", "Key: k"))


@pytest.mark.parametrize("opening", ["websocket", "earlier request"])
async def test_the_job_goes_where_its_session_is(rig, busy, opening):
    asked, ends = busy
    if opening == "websocket":
        job = await rig.submit("POST", "/", "Key: k")
        home = where(await asked.ask("GET", "/status", "Key: k", "Connection: Upgrade", "Upgrade: websocket"))
    else:
        home = where(await asked.ask("POST", "/status", "Key: k"))
        job = await rig.submit("POST", "/", "Key: k")
    (other,) = ends.keys() - {home}
    ends[other].set()
    assert where(await rig.ask("POST")) == other
    ends[home].set()
    assert where(await job.reply()) == home
