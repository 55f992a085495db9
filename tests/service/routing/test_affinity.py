"""Keys that stay with one backend."""

import gzip
import itertools
import json

import pytest

from tests.service.rig import until

POLICIES = ["card", "round-robin", "fcfs", "reserve"]


async def start(rig, count=3, **settings):
    backends = [await rig.backend() for _ in range(count)]
    await rig.start(*backends, **{"policy": "round-robin", **settings})
    return backends


def where(reply):
    return reply.get("X-Cardlb-Backend")


@pytest.mark.parametrize("form", ["json", "gzip", "location"])
@pytest.mark.parametrize("slot", [True, False])
async def test_a_task_is_polled_where_it_was_submitted(rig, form, slot):
    numbers = itertools.count(7)

    def worker():
        tasks = set()

        async def answer(request, writer):
            status, fields, body = 200 if request.head.target in tasks else 404, b"", b""
            if request.head.method == b"POST":
                tasks.add(path := b"/tasks/%d" % (number := next(numbers)))
                status, fields = 202, b"Location: %b\r\n" % path
                body = json.dumps({"task": {"id": number}}).encode()
                if form == "gzip":
                    fields, body = fields + b"Content-Encoding: gzip\r\n", gzip.compress(body)
            writer.write(
                b"HTTP/1.1 %d \r\n%bContent-Length: %d\r\n\r\n%b" % (status, fields, len(body), body)
            )

        return rig.backend(answer)

    routes = [
        {"method": "POST", "remember": "header:Location" if form == "location" else "json:task.id"},
        {"path": "/tasks/*", "affinity": "path:2", "slot": slot},
    ]
    await rig.start(await worker(), await worker(), await worker(), routes=routes)
    tasks = [await rig.ask("POST", "/tasks") for _ in range(10)]
    assert len(set(map(where, tasks))) == 3
    assert [(await rig.ask("GET", task.get("Location"))).status for task in tasks[::-1] * 3] == [200] * 30


async def test_keys_from_every_source_are_shared_by_a_pools_routes(rig):
    sources = {"/p/*": "path:2", "/h": "header:X-User", "/q": "query:user", "/j": "json:user.name"}
    await start(rig, routes=[{"path": path, "affinity": source} for path, source in sources.items()])
    homes = []
    for plain, quoted in (("a/é", "a%2F%C3%A9"), ("b", "b"), ("c", "%63")):
        replies = [
            await rig.ask("GET", f"/p/{quoted}/x"),
            await rig.ask("GET", "/h", f"X-User: {plain}"),
            await rig.ask("GET", f"/q?a=b&user={quoted}"),
            await rig.ask(
                "POST", "/j", body=json.dumps({"pad": "x" * 2**21, "user": {"name": plain}}).encode()
            ),
        ]
        (home,) = set(map(where, replies))
        homes.append(home)
    assert len(set(homes)) == 3
    assert len({where(await rig.ask("GET", "/h")) for _ in range(3)}) == 3


async def test_the_cookie_is_set_once_and_tells_nothing(rig):
    await start(rig, routes=[{"affinity": "cookie"}])
    firsts = [await rig.ask() for _ in range(6)]
    cookies = [first.get("Set-Cookie").partition(";")[0] for first in firsts]
    assert (len(set(cookies)), len(set(map(where, firsts)))) == (6, 3)
    for first, cookie in zip(firsts[::-1], cookies[::-1], strict=True):
        again = await rig.ask("GET", "/", f"Cookie: a=b; {cookie}")
        assert (where(again), again.get("Set-Cookie")) == (where(first), None)
    assert (await rig.ask("GET", "/", "Cookie: cardlb=<forged>")).get("Set-Cookie").startswith("cardlb=")


@pytest.mark.parametrize("policy", POLICIES)
async def test_a_pinned_job_is_charged_to_its_backend_and_holds_up_no_other(rig, policy):
    backends = await start(rig, 2, policy=policy, routes=[{"affinity": "header:Key"}], size={"unit": 1})
    home = where(await rig.ask("GET", "/", "Key: k"))
    (busy,) = (backend for backend in backends if backend.url == home)
    busy.gate.clear()
    pinned = [await rig.submit("GET", "/", "Key: k", size=100) for _ in range(3)]
    (charged,) = (each for each in (await rig.state())["backends"] if each["url"] == home)
    assert (charged["jobs"], charged["waiting"], round(charged["work"], -1)) == (3, 2, 300)
    assert where(await rig.ask(size=200)) != home
    busy.gate.set()
    assert [where(await client.reply()) for client in pinned] == [home] * 3
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("policy", POLICIES)
async def test_requests_that_wait_with_one_new_key_do_not_part(rig, policy):
    backends = await start(rig, policy=policy, routes=[{"affinity": "header:Key"}])
    for backend in backends:
        backend.gate.clear()
    for _ in backends:
        await rig.submit()
    clients = [await rig.submit("GET", "/", "Key: new") for _ in range(5)]
    for backend in backends:
        backend.gate.set()
    assert len({where(await client.reply()) for client in clients}) == 1


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("fate", ["removed", "killed"])
async def test_a_key_whose_backend_is_gone_finds_one_new_home(rig, policy, fate):
    backends = await start(rig, policy=policy, routes=[{"affinity": "header:Key"}])
    home = where(await rig.ask("GET", "/", "Key: k"))
    (gone,) = (backend for backend in backends if backend.url == home)
    waiting = []
    if fate == "removed":
        gone.gate.clear()
        _, *waiting = [await rig.submit("POST", "/", "Key: k") for _ in range(4)]
        await rig.admin.delete(f"/v1/backends/{home}")
    else:
        await gone.kill()
        rig.skip(1)
    replies = [await client.reply() for client in waiting] + [
        await rig.ask("POST", "/", "Key: k") for _ in range(4)
    ]
    ((status, new_home),) = {(reply.status, where(reply)) for reply in replies}
    assert (status, new_home != home) == (200, True)


async def test_a_drained_backend_is_still_asked_about_its_tasks(rig):
    await start(rig, routes=[{"method": "GET", "affinity": "path:1", "slot": False}, {"affinity": "path:1"}])
    home = where(await rig.ask("POST", "/k"))
    await rig.admin.post(f"/v1/backends/{home}/drain")
    assert where(await rig.ask("GET", "/k")) == home != where(await rig.ask("POST", "/k"))


async def test_polls_move_at_once_when_their_backend_has_died_in_a_job(rig):
    backends = await start(
        rig, routes=[{"method": "GET", "affinity": "path:1", "slot": False}, {"affinity": "path:1"}]
    )
    home = where(await rig.ask("POST", "/k"))
    (dying,) = (backend for backend in backends if backend.url == home)
    dying.gate.clear()
    running = await rig.submit("POST", "/k")
    await until(lambda: len(dying.requests) == 2)
    await dying.kill()
    assert [(await running.reply()).status, (await rig.ask("GET", "/k")).status] == [502, 200]


async def test_keys_and_a_drain_follow_their_backends_into_another_pool(rig):
    backends = await start(rig, 4, routes=[{"affinity": "path:1"}])
    await rig.admin.post(f"/v1/backends/{backends[0].url}/drain")
    homes = {key: where(await rig.ask("GET", key)) for key in ("/a", "/b", "/c")}
    pools, routes = {"new": {"backends": rig.settings["backends"]}}, [{"affinity": "path:1", "pool": "new"}]
    rig.settings |= {"backends": [], "pools": pools, "routes": routes}
    rig.server.commands.reload()
    assert {key: where(await rig.ask("GET", key)) for key in ("/c", "/a", "/b")} == homes
    assert not rig.seen(backends[0]).enabled


async def test_keys_are_bounded_in_number_and_in_age(rig):
    await start(rig, routes=[{"affinity": "path:1"}], limits={"affinity_keys": 5}, timeouts={"affinity": 100})
    home = where(await rig.ask("GET", "/kept"))
    for number in range(20):
        await rig.ask("GET", f"/{number}")
        rig.skip(10)
        assert where(await rig.ask("GET", "/kept")) == home
    await rig.admin.post("/v1/reload")
    assert (await rig.state())["affinity_keys"] == 5
    rig.skip(100)
    assert (await rig.state())["affinity_keys"] == 0


async def test_a_new_key_whose_client_leaves_is_forgotten(rig):
    (backend,) = await start(rig, 1, policy="fcfs", routes=[{"affinity": "header:Key"}])
    backend.gate.clear()
    await rig.submit()
    (await rig.submit("GET", "/", "Key: k")).writer.close()
    await until(lambda: rig.outstanding() == 1)
    affinity = rig.proxy.router.affinities[rig.proxy.pool]
    assert (len(affinity), affinity._first_jobs) == (0, {})
