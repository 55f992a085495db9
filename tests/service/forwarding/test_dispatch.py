import json

import pytest

from cardlb import policy_names
from tests.service.rig import dead_url, until


@pytest.mark.parametrize("policy", policy_names())
@pytest.mark.parametrize("method", ["POST", "FROBNICATE"])
async def test_every_policy_forwards_any_method(rig, policy, method):
    backend = await rig.backend()
    await rig.start(backend, policy=policy)
    reply = await rig.ask(method, "/a?b", size=0.5, body=b"data")
    assert (reply.status, reply.body, reply.get("X-Cardlb-Backend")) == (200, b"ok", backend.url)
    (request,) = backend.requests
    assert (request.head.method, request.head.target, request.body) == (method.encode(), b"/a?b", b"data")
    await rig.assert_ledger_is_zero()


async def test_a_small_job_does_not_wait_behind_a_large_one(rig):
    first, second = await rig.backend(), await rig.backend()
    await rig.start(first, second)
    first.gate.clear()
    second.gate.clear()
    _, *small = [await rig.submit(size=size) for size in (10, 0.1, 0.1)]
    second.gate.set()
    assert [(await client.reply()).get("X-Cardlb-Backend") for client in small] == [second.url] * 2


@pytest.mark.parametrize(("queue", "slots", "sent"), [("proxy", 1, 1), ("proxy", 3, 3), ("worker", 1, 5)])
async def test_queue_modes_and_slots(rig, queue, slots, sent):
    backend = await rig.backend()
    await rig.start(backend, queue=queue, slots=slots)
    backend.gate.clear()
    clients = [await rig.submit(size=1) for _ in range(5)]
    await until(lambda: len(backend.requests) >= sent)
    assert ((await rig.state())["outstanding"], len(backend.requests)) == (5, sent)
    backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * 5
    await rig.assert_ledger_is_zero()


async def test_backend_connections_are_reused(rig):
    peers = set()

    async def reply(request, writer):
        peers.add(writer)
        writer.write(b"HTTP/1.1 204 No Content\r\n\r\n")

    await rig.start(await rig.backend(reply), timeouts={"backend_idle": 60})
    assert [(await rig.ask()).status for _ in range(3)] == [204] * 3
    assert len(peers) == 1


@pytest.mark.parametrize("size", ["big", "-1", "nan", "inf", "1e999", "", "1,5", "1_0", "<b>"])
async def test_a_bad_size_is_refused_by_name(rig, size):
    backend = await rig.backend()
    await rig.start(backend)
    reply = await rig.ask(size=size)
    assert (reply.status, backend.requests) == (400, [])
    assert "X-Job-Size" in json.loads(reply.body)["detail"]


async def test_a_dead_backend_gives_503_after_the_wait(rig):
    await rig.start(dead_url(), timeouts={"no_backend": 0.05})
    assert (await rig.ask("POST", body=b"x")).refusal == (503, "no_backend")
    await rig.assert_ledger_is_zero()
    assert (await rig.admin.get("/healthz")).status_code == 200
    assert (await rig.admin.get("/readyz")).status_code == 503


async def test_a_failed_connect_sends_any_method_elsewhere(rig):
    dead, backend = await rig.backend(), await rig.backend()
    await rig.start(dead, backend, policy="round-robin")
    await dead.kill()
    assert [(await rig.ask("POST", body=b"x")).status for _ in range(4)] == [200] * 4
    assert len(backend.requests) == 4
    await rig.assert_ledger_is_zero()


async def test_thresholds_set_by_hand_decide(rig):
    short, long = await rig.backend(), await rig.backend()
    params = {"card-rigid": {"m_minus": 1, "m_plus": 2, "c": 3}}
    await rig.start(short, long, policy="card-rigid", params=params)
    chosen = [(await rig.ask(size=size)).get("X-Cardlb-Backend") for size in (0.5, 1.5, 2, 0.5)]
    assert chosen == [short.url, short.url, long.url, short.url]


async def test_sjf_sends_the_smallest_first_until_the_guard_steps_in(rig):
    backend = await rig.backend()
    await rig.start(backend, policy="sjf", max_wait=100)
    for waited, order in ((0, ["1", "2", "3", "4"]), (100, ["1", "4", "2", "3"])):
        backend.gate.clear()
        backend.requests.clear()
        clients = [await rig.submit(size=size) for size in (1, 4)]
        rig.skip(waited)
        clients += [await rig.submit(size=size) for size in (3, 2)]
        backend.gate.set()
        assert [(await client.reply()).status for client in clients] == [200] * 4
        assert [request.get("X-Job-Size") for request in backend.requests] == order


async def test_a_held_policy_is_refused_when_workers_queue(rig):
    await rig.start(await rig.backend(), queue="worker")
    reply = await rig.admin.put("/v1/policy", json={"policy": "reserve"})
    assert (reply.status_code, (await rig.state())["policy"]) == (422, "card")
    assert "--queue proxy" in reply.json()["detail"]
