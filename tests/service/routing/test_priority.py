"""Classes of requests: who starts first, and who is shed."""

import pytest

from cardlb import InputError
from cardlb_service.config.checks import check_servable
from cardlb_service.config.settings import Config
from tests.service.rig import until

ROUTES = [{"path": "/chat*", "priority": 1}, {"path": "/batch*", "priority": -1}]


async def start_busy(rig, **settings):
    backend = await rig.backend()
    await rig.start(backend, **{"policy": "balanced", "routes": ROUTES, "size": {"unit": 1}, **settings})
    backend.gate.clear()
    await rig.submit("GET", "/running", size=1)
    return backend


async def order_of(backend, clients):
    backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * len(clients)
    return [request.head.target.decode() for request in backend.requests[1:]]


@pytest.mark.parametrize("policy", ["fcfs", "sjf", "reserve", "balanced"])
async def test_a_higher_class_goes_first_however_large_and_late(rig, policy):
    backend = await start_busy(rig, policy=policy)
    jobs = {"/batch": 1, "/plain": 5, "/chat": 50}
    clients = [await rig.submit("GET", target, size=size) for target, size in jobs.items()]
    assert await order_of(backend, clients) == ["/chat", "/plain", "/batch"]


async def test_max_wait_guards_the_lower_class(rig):
    backend = await start_busy(rig, max_wait=20)
    old = await rig.submit("GET", "/batch1", size=1)
    rig.skip(21)
    clients = [await rig.submit("GET", target, size=1) for target in ("/batch2", "/chat")]
    assert await order_of(backend, [old, *clients]) == ["/batch1", "/chat", "/batch2"]


@pytest.mark.parametrize("limits", [{"queued_requests": 3}, {"queued_seconds": 3.5}])
async def test_a_full_queue_sheds_the_newest_of_the_lowest_class(rig, limits):
    backend = await start_busy(rig, limits=limits)
    first, second, plain = [await rig.submit("GET", to, size=1) for to in ("/batch1", "/batch2", "/plain")]
    assert (await rig.ask("GET", "/batch3", size=1)).status == 503
    chats = []
    for shed in (second, first, plain):
        chats.append((await rig.connect()).send("GET", "/chat", size=1))
        reply = await shed.reply()
        assert (reply.status, b"higher priority" in reply.body) == (503, True)
    await until(lambda: rig.outstanding() == 4)
    assert (await rig.ask("GET", "/chat", size=1)).status == 503
    assert await order_of(backend, chats) == ["/chat"] * 3
    await rig.assert_ledger_is_zero()


async def test_a_job_that_could_never_fit_sheds_nobody(rig):
    backend = await start_busy(rig, limits={"queued_seconds": 3})
    batch = await rig.submit("GET", "/batch", size=1)
    assert (await rig.ask("GET", "/chat", size=4)).status == 503
    assert await order_of(backend, [batch]) == ["/batch"]


async def test_a_policy_that_cannot_honour_it_is_refused(rig):
    with pytest.raises(InputError, match=r"route 1 has a priority, but card .* fcfs, sjf, reserve, balanced"):
        check_servable(Config(backends=["a:1"], routes=ROUTES, policy="card"))
    await start_busy(rig)
    reply = await rig.admin.put("/v1/policy", json={"policy": "lwl"})
    assert (reply.status_code, "has a priority" in reply.text) == (422, True)
    assert (await rig.state())["policy"] == "balanced"
