"""The Retry-After that the proxy gives, and the one that it is given."""

import pytest

from cardlb.capacity.allowances import Allowance
from cardlb.policies import POLICIES
from cardlb_service.wire.heads import ReplyHead
from cardlb_service.wire.time_fields import retry_after_seconds
from tests.service.rig import OK, until

DATE = "Date: Sun, 06 Nov 1994 08:49:37 GMT"


def busy(status, retry_after):
    fields = f"{DATE}\r\nRetry-After: {retry_after}\r\nContent-Length: 0"
    return f"HTTP/1.1 {status} Busy\r\n{fields}\r\n\r\n".encode()


def once(backend, reply):
    async def answer(request, writer):
        backend.reply = OK
        writer.write(reply)

    backend.reply = answer


async def served_by(rig, count=4, *request):
    return {(await rig.ask("POST", *request, body=b"{}")).get("X-Cardlb-Backend") for _ in range(count)}


async def test_each_503_tells_the_backlog_of_its_own_pool(rig):
    backends = [await rig.backend(), await rig.backend()]
    for backend in backends:
        backend.gate.clear()
    await rig.start(
        backends[0],
        size={"unit": 1},
        limits={"queued_requests": 1, "connections": 8},
        pools={"other": {"backends": [backends[1].url]}},
        routes=[{"path": "/other", "pool": "other"}],
    )
    for path, size in [("/", 10), ("/", 10), ("/other", 25), ("/other", 25)]:
        await rig.submit("POST", path, size=size, body=b"{}")
    replies = [await rig.ask("POST", path, body=b"{}") for path in ("/", "/other")]
    while len(rig.proxy.connections) < 8:
        count = len(rig.proxy.connections)
        await rig.connect()
        await until(lambda count=count: len(rig.proxy.connections) > count)
    replies.append(await rig.ask())
    assert [reply.refusal[1] for reply in replies] == ["queue_full", "queue_full", "too_many_connections"]
    assert [int(reply.get("Retry-After")) for reply in replies] == pytest.approx([20, 50, 20], abs=3)


@pytest.mark.parametrize(
    ("value", "seconds"),
    [
        ("7", 7),
        ("0.5", 0.5),
        ("Sun, 06 Nov 1994 08:49:49 GMT", 12),
        ("Sunday, 06-Nov-94 08:49:49 GMT", 12),
        ("Sun Nov  6 08:49:49 1994", 12),
        ("Sun, 06 Nov 1994 08:00:00 GMT", 0),
        *(
            (value, 0)
            for value in ("", "-3", "soon", "nan", "1, 2", "Sun, 06 Nov 99999999999999999999 08:49:49 GMT")
        ),
    ],
)
def test_it_is_read_as_seconds_or_as_a_date_on_the_workers_clock(value, seconds):
    assert retry_after_seconds(ReplyHead(busy(503, value))) == seconds


@pytest.mark.parametrize(("asked", "obeyed"), [(10, 10), ("Sun, 06 Nov 1994 08:49:47 GMT", 10), (86_400, 30)])
async def test_the_job_goes_elsewhere_at_once_and_the_backend_rests(rig, asked, obeyed):
    first, second = await rig.backend(), await rig.backend()
    once(first, busy(429, asked))
    await rig.start(first, second, policy="round-robin", retries={"statuses": [429], "status_attempts": 1})
    assert await served_by(rig) == {second.url}
    rig.skip(obeyed - 3)
    assert (await served_by(rig), len(first.requests)) == ({second.url}, 1)
    rig.skip(3)
    assert await served_by(rig) == {first.url, second.url}


@pytest.mark.parametrize(
    ("policy", "route"),
    [("card", {}), ("card", {"affinity": "header:X-Key"}), ("balanced", {"affinity": "header:X-Key"})],
)
async def test_jobs_wait_for_a_lone_backend_while_other_requests_go_on(rig, policy, route):
    backend = await rig.backend()
    backend.gate.clear()
    once(backend, busy(429, 10))
    routes = [{"path": "/cheap", "slot": False}, route]
    await rig.start(
        backend, policy=policy, retries={"statuses": [429]}, routes=routes, timeouts={"no_backend": 1}
    )
    clients = [await rig.submit("POST", "/", "X-Key: a", body=b"{}") for _ in range(3)]
    backend.gate.set()
    await until(lambda: rig.seen(backend).resting)
    rig.skip(7)
    assert ((await rig.ask("GET", "/cheap")).status, len(backend.requests)) == (200, 2)
    rig.skip(3)
    assert [(await client.reply()).status for client in clients] == [200] * 3
    await rig.assert_ledger_is_zero()


async def test_a_lone_backend_with_automatic_slots_gets_no_job_beyond_them_either(rig):
    backend = await rig.backend()
    once(backend, busy(503, 10))
    await rig.start(backend, slots="auto", retries={"statuses": [503]})
    rig.proxy.pool.backends.learn({}, {rig.seen(backend).number: Allowance(1, 3)}, POLICIES["balanced"])
    assert rig.proxy.pool.spares
    clients = [(await rig.connect()).send("POST", body=b"{}")]
    await until(lambda: rig.seen(backend).resting)
    clients += [await rig.submit("POST", body=b"{}") for _ in range(3)]
    rig.skip(5)
    assert rig.seen(backend).active == 0 and len(backend.requests) == 1
    rig.skip(5)
    assert [(await client.reply()).status for client in clients] == [200] * 4


@pytest.mark.parametrize(("status", "resting"), [(503, 1), (429, 0), (500, 0)])
async def test_a_reply_that_is_passed_on_keeps_its_field_and_never_stops_the_pool(rig, status, resting):
    backends = [await rig.backend(busy(status, 600)) for _ in range(2)]
    await rig.start(*backends, policy="round-robin")
    for _ in range(3):
        reply = await rig.ask("POST", body=b"{}")
        assert (reply.status, reply.all("Retry-After")) == (status, ["600"])
    assert sum(rig.seen(backend).resting for backend in backends) == resting


async def test_a_remembered_key_waits_for_its_backend_and_its_polls_do_not(rig):
    backends = [
        await rig.backend(b"HTTP/1.1 200 OK\r\nTask: t\r\nContent-Length: 0\r\n\r\n") for _ in range(2)
    ]
    routes = [
        {"path": "/new", "remember": "header:Task"},
        {"method": "GET", "affinity": "path:1", "slot": False},
        {"affinity": "path:1"},
    ]
    await rig.start(*backends, routes=routes, retries={"statuses": [503]})
    await rig.ask("POST", "/new")
    home, other = sorted(backends, key=lambda backend: not backend.requests)
    once(home, busy(503, 10))
    job = (await rig.connect()).send("POST", "/t", body=b"{}")
    await until(lambda: rig.proxy.pool.standby)
    assert (await rig.ask("GET", "/t")).get("X-Cardlb-Backend") == home.url
    rig.skip(10)
    assert ((await job.reply()).status, len(home.requests), other.requests) == (200, 4, [])


async def test_a_request_with_no_slot_pauses_by_itself(rig):
    backend = await rig.backend()
    once(backend, busy(503, 10))
    await rig.start(backend, routes=[{"method": "GET", "slot": False}], retries={"statuses": [503]})
    client = (await rig.connect()).send()
    await until(lambda: rig.proxy.counts["retry"])
    rig.skip(7)
    assert (await served_by(rig, 1), len(backend.requests)) == ({backend.url}, 2)
    rig.skip(3)
    assert (await client.reply()).status == 200
