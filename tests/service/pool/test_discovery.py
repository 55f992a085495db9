import asyncio
import socket

import pytest

from cardlb_service.pool import discovery
from tests.service.rig import FakeBackend, until


@pytest.fixture
async def named(rig, monkeypatch):
    """Three backends on one port of three loopback addresses, and the answer that their name gives."""
    answer, port = ["127.0.0.1", "127.0.0.2"], 0
    for host in ("127.0.0.1", "127.0.0.2", "127.0.0.3"):
        backend = FakeBackend()
        backend.host, backend.port = host, port
        rig.backends.append(await backend.start())
        port = backend.port

    async def resolve(host):
        if answer == ["fail"]:
            raise socket.gaierror("no such name")
        return list(answer)

    monkeypatch.setattr(discovery, "resolve", resolve)
    await rig.start(
        f"http://workers.test:{port}", policy="round-robin", discovery_keep=0, timeouts={"idle": 1e6}
    )
    return answer


async def look_again(rig):
    await asyncio.sleep(0.005)  # lets the last look-up end
    lookups = rig.proxy.pool.discovery._lookups
    before = set(lookups.values())
    rig.skip(5)
    await until(lambda: any(t.done() and t not in before for t in rig.proxy.pool.discovery._lookups.values()))
    return list(rig.proxy.pool.backends.by_url)


async def test_the_pool_follows_the_name(rig, named):
    first, second, third = rig.backends
    assert {(await rig.ask()).get("X-Cardlb-Backend") for _ in range(2)} == {first.url, second.url}
    first.gate.clear()
    running = await rig.submit()
    named[:] = ["127.0.0.2", "127.0.0.3"]
    assert await look_again(rig) == [second.url, third.url]
    first.gate.set()
    assert (await running.reply()).get("X-Cardlb-Backend") == first.url
    named[:] = ["127.0.0.3"]
    assert await look_again(rig) == [third.url]
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("answer", [[], ["fail"]])
async def test_an_empty_or_failed_answer_keeps_the_pool(rig, named, answer):
    named[:] = answer
    assert await look_again(rig) == [backend.url for backend in rig.backends[:2]]
    await rig.admin.post("/v1/reload")
    assert (len(rig.proxy.pool.backends), (await rig.ask()).status) == (2, 200)


async def test_a_missing_address_stays_for_a_time_while_it_passes_its_probes(rig, named):
    first, second, third = rig.backends
    rig.settings["discovery_keep"] = 100
    rig.server.reload()
    named[:] = ["127.0.0.3"]
    assert await look_again(rig) == [first.url, second.url, third.url]
    await first.kill()
    await until(lambda: rig.skip(1) or len(rig.proxy.pool.backends) == 2)
    rig.skip(50)
    named.append("127.0.0.2")
    await look_again(rig), await look_again(rig)
    named.pop()
    await look_again(rig), await look_again(rig)
    rig.skip(70)
    assert await look_again(rig) == [second.url, third.url]
    rig.skip(30)
    assert await look_again(rig) == [third.url]


async def test_a_job_waits_for_a_name_that_does_not_resolve_yet(rig, named):
    named[:] = ["fail"]
    rig.settings["backends"] = [f"http://later.test:{rig.backends[0].port}"]
    rig.server.reload()
    client = await rig.submit("POST")
    await look_again(rig)
    named[:] = ["127.0.0.2", "127.0.0.3"]
    assert (await client.reply()).status == 200


async def test_a_discovered_address_is_drained_and_not_removed(rig, named):
    path = f"/v1/backends/127.0.0.2:{rig.backends[0].port}"
    assert (await rig.admin.delete(path)).status_code == 422
    await rig.admin.post(f"{path}/drain")
    named.append("127.0.0.3")
    await look_again(rig)
    assert [backend["enabled"] for backend in (await rig.state())["backends"]] == [True, False, True]


async def test_a_machine_with_both_kinds_of_address_counts_once():
    assert await discovery.resolve("localhost") == ["127.0.0.1"]


async def test_an_address_that_another_pool_has_is_left_out(rig, named, caplog):
    rig.settings["pools"] = {"other": {"backends": [rig.backends[2].url]}}
    rig.server.reload()
    named.append("127.0.0.3")
    assert await look_again(rig) == [backend.url for backend in rig.backends[:2]]
    assert "other pools have" in caplog.text
