"""Several pools in one proxy."""

import asyncio
import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cardlb import InputError
from tests.service.rig import OK, FakeBackend, until

ROUTES = [{"path": "/large*", "pool": "large"}]


async def start(rig, large=(), **settings):
    first, second = await rig.backend(), await rig.backend()
    await rig.start(
        first, pools={"large": {"backends": [second.url], **dict(large)}}, routes=ROUTES, **settings
    )
    return first, second


async def test_one_pools_overload_is_its_own(rig):
    _, large = await start(rig, {"policy": "sjf", "limits": {"queued_requests": 2}})
    large.gate.clear()
    for _ in range(3):
        await rig.submit("GET", "/large")
    assert ((await rig.ask("GET", "/large")).refusal, (await rig.ask()).status) == ((503, "queue_full"), 200)
    default, named = await rig.state(), await rig.state(pool="large")
    assert [(s["policy"], s["outstanding"], s["learning"]["jobs"]) for s in (default, named)] == [
        ("card", 0, 1),
        ("sjf", 3, 3),
    ]
    assert [(pool["name"], pool["waiting"]) for pool in default["pools"]] == [("default", 0), ("large", 2)]


@pytest.mark.parametrize(
    ("limits", "body", "cause"),
    [
        ({"connections": 8}, None, "queue_full"),
        ({"disk_bytes": 16_000_000}, bytes(2_000_000), "buffers_full"),
    ],
    ids=["connections", "disk"],
)
async def test_one_pool_cannot_use_up_what_all_share(rig, limits, body, cause):
    _, large = await start(rig, limits=limits)
    large.gate.clear()
    for _ in range(6):
        await rig.submit("PUT", "/large", body=body)
    assert (await rig.ask("PUT", "/large", body=body)).refusal == (503, cause)
    assert (await rig.ask("PUT", body=body)).status == 200


async def test_each_pool_has_its_own_health(rig):
    _, large = await start(rig, {"health": {"probe_failures": 1}}, health={"path": "/up"})
    large.health = OK.replace(b"200", b"500")
    await until(lambda: rig.skip(0.2) or not rig.seen(large).healthy)
    asked = [await rig.admin.get(f"/readyz{query}") for query in ("", "?pool=large", "?pool=none")]
    assert [reply.status_code for reply in asked] == [200, 503, 503]


async def test_the_admin_api_takes_a_pools_name(rig):
    first, second = await start(rig)
    third, named = await rig.backend(), {"pool": "large"}
    await rig.admin.put("/v1/policy", params=named, json={"policy": "reserve"})
    assert (await rig.admin.post("/v1/backends", params=named, json={"url": third.url})).status_code == 201
    taken = await rig.admin.post("/v1/backends", params=named, json={"url": f"localhost:{first.port}"})
    assert (taken.status_code, "both of the pools default and large" in taken.text) == (422, True)
    astray = await rig.admin.post(f"/v1/backends/{second.url}/drain")
    assert (astray.status_code, "?pool=large" in astray.text) == (404, True)
    await rig.admin.post(f"/v1/backends/{second.url}/drain", params=named)
    assert (await rig.ask("GET", "/large")).get("X-Cardlb-Backend") == third.url
    pools = (await rig.admin.get("/v1/pools")).json()
    assert [(pool["policy"], pool["backends"], pool["in_service"]) for pool in pools] == [
        ("card", 1, 1),
        ("reserve", 2, 1),
    ]
    assert "the pools are default, large" in (await rig.admin.get("/v1/policy?pool=x")).text


async def test_metrics_the_log_and_status_name_the_pool(rig, tmp_path, cardlb):
    _, large = await start(rig, request_log=tmp_path / "log")
    for target in ("/", "/large", "/large"):
        await rig.ask("GET", target)
    families = text_string_to_metric_families((await rig.admin.get("/metrics")).text)
    samples = [sample for family in families for sample in family.samples]
    assert [(s.labels, s.value) for s in samples if s.name == "cardlb_requests_total"] == [
        ({"code": "200"}, 1),
        ({"code": "200", "pool": "large"}, 2),
    ]
    await until(lambda: (tmp_path / "log").read_text().count("\n") == 3)
    lines = (tmp_path / "log").read_text().splitlines()
    assert [json.loads(line)["pool"] for line in lines] == ["default", "large", "large"]

    def status(*flags):
        return asyncio.to_thread(cardlb, "status", "--admin-port", rig.server.admin.port, *flags)

    overview, one, unknown = await status(), await status("--pool", "large"), await status("--pool", "x")
    assert ("large" in overview[1], large.url in overview[1], large.url in one[1]) == (True, False, True)
    assert (unknown[0], "no pool is named 'x'" in unknown[2]) == (2, True)


async def test_each_pool_saves_its_own_state(rig, tmp_path):
    await start(rig, learning={"state_file": tmp_path / "state.npz"})
    for target in ("/", "/large", "/large"):
        await rig.ask("GET", target)
    rig.server.stop()
    await rig.running
    assert sorted(path.name for path in tmp_path.iterdir()) == ["state.large.npz", "state.npz"]
    await rig.admin.aclose()
    await start(rig, learning={"state_file": tmp_path / "state.npz"})
    assert [(await rig.state(pool=name))["learning"]["jobs"] for name in ("default", "large")] == [1, 2]


async def test_a_reload_that_renames_a_pool_loses_no_job_and_overlaps_none(rig):
    _, large = await start(rig)
    large.gate.clear()
    clients = [await rig.submit("POST", "/large", body=b"x") for _ in range(3)]
    uploading = (await rig.connect()).send("POST", "/large", "Content-Length: 2").write(b"a")
    await until(lambda: large.requests and len(rig.proxy.exchanges) == 4)
    rig.settings |= {
        "pools": {"huge": {"backends": [large.url]}},
        "routes": [{"path": "/large", "pool": "huge"}],
    }
    rig.server.commands.reload()
    clients.append(uploading.write(b"b"))
    await until(lambda: rig.proxy.pools.by_name["huge"].dispatcher.waiting == 3)
    rig.skip(1)
    assert ([pool["name"] for pool in (await rig.state())["pools"]], len(large.requests)) == (
        ["default", "huge"],
        1,
    )
    large.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * 4
    await rig.assert_ledger_is_zero()


async def test_a_reload_with_a_pool_that_cannot_start_changes_nothing(rig, tmp_path):
    await start(rig)
    broken = {"backends": ["127.0.0.1:9"], "learning": {"state_file": tmp_path / "no" / "state"}}
    rig.settings |= {"policy": "lwl", "pools": {"broken": broken}, "routes": []}
    with pytest.raises(InputError, match="cannot write"):
        rig.server.commands.reload()
    assert ((await rig.state())["policy"], (await rig.ask("GET", "/large")).status) == ("card", 200)


async def test_a_backend_on_a_unix_socket(rig, tmp_path_factory):
    path, backend = tmp_path_factory.mktemp("u") / "a b.sock", FakeBackend()
    await rig.start(f"unix://{path}", host_header="backend", timeouts={"no_backend": 0})
    assert (await rig.ask()).refusal == (503, "no_backend")
    async with await asyncio.start_unix_server(backend._serve, path):
        await until(lambda: rig.skip(1) or rig.proxy.is_ready())
        reply = await rig.ask("POST", body=bytes(3_000_000))
        assert (reply.get("X-Cardlb-Backend"), backend.requests[0].get("Host")) == (
            f"unix:{path}",
            "localhost",
        )
        assert not (await rig.admin.post(f"/v1/backends/unix:{path}/drain")).json()["enabled"]
