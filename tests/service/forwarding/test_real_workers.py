"""Workers that are late, full or restarting, over real sockets."""

import asyncio
import json
import time

import pytest

from tests.service.rig import OK, hang_up, reset, until


def answer(status, body=b""):
    return b"HTTP/1.1 %d X\r\nContent-Length: %d\r\n\r\n%b" % (status, len(body), body)


async def slowly(request, writer):
    await asyncio.sleep(0.02)
    writer.write(OK)


async def statuses(clients):
    return [(await client.reply()).status for client in clients]


@pytest.mark.parametrize("state", ["loading", "not listening", "resetting", "restarting", "added later"])
async def test_requests_of_every_kind_wait_for_a_first_backend(rig, state):
    async def forwarder(request, writer):
        reset(writer)

    backend = await rig.backend()
    backend.health = {"loading": answer(503), "resetting": forwarder}.get(state, OK)
    if state == "not listening":
        await backend.kill()
    routes = [{"path": "/page", "slot": False}, {"affinity": "query:k"}]
    await rig.start(*[backend] * (state != "added later"), routes=routes)
    if state == "restarting":
        await backend.kill()
    targets = ["/", "/page", "/?k=1", "/?k=1", "/page"]
    clients = [(await rig.connect()).send("POST", target, body=b"x") for target in targets]
    await until(lambda: rig.proxy.pool.waiting == 5)
    reset(clients.pop().writer)
    await until(lambda: rig.proxy.pool.waiting == 4)
    rig.skip(20)
    assert (backend.requests, (await rig.state())["waiting"]) == ([], 4)
    backend.health = OK
    if state == "added later":
        await rig.admin.post("/v1/backends", json={"url": backend.url})
    elif state in ("not listening", "restarting"):
        await backend.start()
    assert (await statuses(clients), len(backend.requests)) == ([200] * 4, 4)
    await rig.assert_ledger_is_zero()


async def test_the_wait_counts_from_the_loss_of_the_last_backend_and_its_end_names_the_cause(rig):
    backend = await rig.backend()
    await rig.start(backend, routes=[{"path": "/page", "slot": False}])
    backend.gate.clear()
    await rig.submit("POST")
    job = await rig.submit("POST")
    await until(lambda: backend.requests)
    rig.skip(100)
    await backend.kill()
    page = (await rig.connect()).send("GET", "/page")
    await until(lambda: rig.proxy.pool.waiting == 2 and not rig.seen(backend).healthy)
    rig.skip(28)
    assert rig.proxy.pool.waiting == 2
    rig.skip(2)
    for reply in (await job.reply(), await page.reply()):
        assert reply.refusal == (503, "no_backend")
        assert b"30 s (timeouts.no_backend)" in reply.body
        assert b"refused" in reply.body
    await rig.assert_ledger_is_zero()


async def test_an_empty_pool_holds_its_own_requests_and_no_others(rig):
    routes = [{"path": "/big", "pool": "big", "slot": False}]
    await rig.start(pools={"big": {"limits": {"queued_requests": 1}}}, routes=routes)
    client = (await rig.connect()).send("GET", "/big")
    await until(lambda: rig.proxy.pools.by_name["big"].waiting)
    assert (await rig.ask("GET", "/big")).refusal == (503, "queue_full")
    assert (await rig.ask()).refusal == (404, "no_route")
    rig.settings["pools"]["big"]["backends"] = [(await rig.backend()).url]
    rig.server.reload()
    assert (await client.reply()).status == 200


@pytest.mark.parametrize("health", [answer(500), b"", hang_up], ids=["500", "hangs", "hangs up"])
async def test_a_misconfigured_health_path_delays_neither_the_pool_nor_a_newcomer(rig, health):
    first, second = await rig.backend(), await rig.backend()
    first.health = second.health = health
    await rig.start(first, policy="round-robin")
    assert (await rig.ask("POST")).status == 200
    await rig.admin.post("/v1/backends", json={"url": second.url})
    await until(lambda: rig.skip(0.1) or rig.seen(second).usable)
    assert {(await rig.ask()).get("X-Cardlb-Backend") for _ in range(2)} == {first.url, second.url}


async def test_a_worker_that_joins_gets_no_job_while_it_loads(rig):
    old, new = await rig.backend(), await rig.backend()
    new.health = answer(503)
    await rig.start(old, policy="round-robin")
    await rig.admin.post("/v1/backends", json={"url": new.url})
    while new.probes < 2:
        assert (await rig.ask("POST")).get("X-Cardlb-Backend") == old.url
        await asyncio.sleep(0.01)
    new.health = OK
    await until(lambda: rig.seen(new).healthy)
    assert {(await rig.ask()).get("X-Cardlb-Backend") for _ in range(2)} == {old.url, new.url}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"retries": {"statuses": [429]}},
        {"retries": {"statuses": [429]}, "routes": [{"affinity": "cookie"}]},
    ],
    ids=["default", "statuses", "new keys"],
)
async def test_a_worker_that_refuses_at_once_is_backed_off(rig, settings):
    full, *others = [await rig.backend(reply) for reply in (answer(429), slowly, slowly)]
    await rig.start(full, *others, **settings)
    clients = []
    for number in range(60):
        clients.append((await rig.connect()).send("POST", size=0.02, body=b"%d" % number))
        await asyncio.sleep(0.003)
    failed = (await statuses(clients)).count(429)
    assert (len(full.requests) <= 10, failed) == (True, 0 if settings else len(full.requests))
    ran = [request.body for backend in others for request in backend.requests]
    assert len(set(ran)) == len(ran) == 60 - failed
    await rig.assert_ledger_is_zero()


async def test_one_clients_refusals_leave_the_only_idle_worker_in(rig):
    async def limit(request, writer):
        writer.write(answer(429) if request.get("X-Api-Key") == "over" else b"")

    await rig.start(*[await rig.backend(limit) for _ in range(3)])
    for _ in range(2):
        await rig.submit("POST", "/", "X-Api-Key: good", size=100)
    assert {(await rig.ask("POST", "/", "X-Api-Key: over", size=1)).status for _ in range(30)} == {429}
    assert {(b["healthy"], b["backed_off"]) for b in (await rig.state())["backends"]} == {(True, False)}


@pytest.mark.parametrize("slot", [True, False])
async def test_refusals_are_retried_with_pauses_and_the_last_is_passed_on(rig, slot):
    async def refuse(request, writer):
        writer.write(answer(503, b"try %d" % len(backend.requests)))

    backend = await rig.backend(refuse)
    await rig.start(backend, retries={"statuses": [503], "status_attempts": 2}, routes=[{"slot": slot}])
    began = time.monotonic()
    reply = await rig.ask("POST", body=b"x")
    assert (reply.status, reply.body, time.monotonic() - began >= 0.15) == (503, b"try 3", True)
    assert [request.body for request in backend.requests] == [b"x"] * 3
    await rig.assert_ledger_is_zero()


async def test_refusals_of_a_poll_that_is_held_to_a_drained_backend_run_out_too(rig):
    home, other = await rig.backend(), await rig.backend()
    routes = [{"slot": False, "affinity": "path:1"}]
    await rig.start(home, other, retries={"statuses": [429], "status_attempts": 1}, routes=routes)
    await rig.ask("GET", "/key")
    home.reply = answer(429)
    rig.server.commands.set_enabled(rig.proxy.pool, rig.seen(home), False)
    assert ((await rig.ask("GET", "/key")).status, len(home.requests)) == (429, 3)


async def test_reloads_do_not_prolong_the_wait_for_a_backend(rig):
    await rig.start()
    client = await rig.submit()
    rig.skip(20)
    rig.server.reload()
    rig.skip(10)
    assert (await client.reply()).refusal == (503, "no_backend")


async def test_a_job_whose_client_leaves_in_a_pause_is_not_sent_again(rig):
    backend = await rig.backend(b"HTTP/1.1 429 X\r\nContent-Length: 9\r\n\r\nhalf")
    await rig.start(backend, retries={"statuses": [429]})
    client = (await rig.connect()).send("POST")
    await until(lambda: rig.proxy.counts["retry"])
    client.writer.close()
    await rig.assert_ledger_is_zero()
    sent = len(backend.requests)
    rig.skip(5)
    assert (len(backend.requests), rig.seen(backend).active) == (sent, 0)


@pytest.mark.parametrize("clients", [1, 20])
async def test_a_lone_worker_that_restarts_after_every_tenth_job_fails_none_on_a_retry_route(rig, clients):
    served, down_until = [], 0

    async def serve(request, writer):
        nonlocal down_until
        if rig.clock() < down_until:
            writer.close()
            return
        served.append(request.body)
        down_until = rig.clock() + 0.08 * (len(served) % 10 == 0)
        writer.write(OK)

    async def post(count):
        return [(await rig.ask("POST", body=b"x")).status for _ in range(count)]

    await rig.start(await rig.backend(serve), routes=[{"retry": True}])
    found = await asyncio.gather(*(post(100 // clients) for _ in range(clients)))
    assert ({status for each in found for status in each}, len(served)) == ({200}, 100)


@pytest.mark.parametrize("leave", [reset, asyncio.StreamWriter.close])
async def test_with_cancel_a_client_that_leaves_frees_its_worker(rig, leave):
    backend = await rig.backend(b"")
    await rig.start(backend, cancel=True)
    leaving = await rig.submit("POST", size=10)
    await until(lambda: backend.requests)
    (connection,), backend.reply = backend.writers, OK
    waiting = await rig.submit("POST")
    leave(leaving.writer)
    assert (await waiting.reply()).status == 200
    await until(lambda: connection not in backend.writers)
    assert (rig.seen(backend).healthy, rig.seen(backend).failures) == (True, 0)
    await rig.assert_ledger_is_zero()


async def test_a_probe_answered_during_a_slow_upload_does_not_count_against_later_silence(rig):
    backend = await rig.backend()
    await rig.start(backend, health={"timeout": 0.05}, limits={"request_buffer_bytes": 1, "disk_bytes": 0})
    backend.gate.clear()
    client = (await rig.connect()).send("POST", "/", "Content-Length: 4").write(b"ab")
    await until(lambda: rig.seen(backend).active)
    await rig.probe(backend)
    await asyncio.sleep(0.07)
    backend.health = b""
    client.write(b"cd")
    for _ in range(4):
        rig.skip(2)
        await asyncio.sleep(0.06)
    assert (await rig.admin.get("/readyz")).status_code == 200


async def test_probes_carry_their_headers_and_nothing_else_does(rig, caplog):
    async def guarded(request, writer):
        known = (request.get("Authorization"), request.all("Host")) == ("Bearer hush", ["inner"])
        writer.write(answer(503 if known else 401))

    backend = await rig.backend()
    backend.health = guarded
    headers = {"Authorization": "Bearer hush", "host": "inner"}
    await rig.start(backend, health={"headers": headers}, timeouts={"no_backend": 0})
    refused = await rig.ask()
    assert "answers 503" in json.loads(refused.body)["detail"]
    backend.health = OK
    await until(rig.proxy.is_ready)
    assert ((await rig.ask()).status, backend.requests[0].get("Authorization")) == (200, None)
    shown = [(await rig.admin.get(path)).text for path in ("/v1/state", "/metrics")]
    assert "hush" not in "".join([*shown, caplog.text, refused.body.decode()])
