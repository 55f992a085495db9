"""How a request's tenant is found, and that its name stays out of sight."""

import gzip
import json
from ipaddress import ip_network

import pytest

from cardlb_service.routing.addresses import client_address
from cardlb_service.routing.keys import digest
from tests.service.rig import until

FORM = "Content-Type: application/x-www-form-urlencoded"
MULTIPART = "Content-Type: multipart/form-data; boundary=b"
PARTS = (
    b'--b\r\nContent-Disposition: form-data; name="file"; filename="f"\r\n\r\n%b\r\n'
    b'--b\r\nContent-Disposition: form-data; name="user"\r\n\r\nalice\r\n--b--\r\n' % (b"x" * 2**21)
)
COOKIE = "0123456789abcdef" * 2


async def stalled(rig, **settings):
    backend = await rig.backend()
    backend.gate.clear()
    await rig.start(backend, **settings)
    return backend


async def ticket_of(rig, *request, **options):
    await rig.submit(*request, **options)
    return max(rig.proxy.exchanges, key=lambda exchange: exchange.received_at).ticket


SOURCES = [
    ("header:X-Api-Key", ["/", "x-api-key: alice"], b"{}"),
    ("query:key", ["/?key=alice"], b"{}"),
    ("path:2", ["/users/alice/jobs"], b"{}"),
    ("json:user.id", ["/"], b'{"user": {"id": "alice"}}'),
    ("json:user", ["/"], b'{"text": "%b", "user": "alice"}' % (b"x" * 2**21)),
    ("json:user", ["/", "Content-Encoding: gzip"], gzip.compress(b'{"user": "alice"}')),
    ("form:user", ["/", FORM], b"a=1&user=alice"),
    ("form:user", ["/", MULTIPART], PARTS),
]


@pytest.mark.parametrize("routes", [[], [{"json": {"model": "a"}}], [{"form": {"model": "a"}}]])
async def test_each_source_names_the_tenant(rig, routes):
    await stalled(rig, routes=routes)
    for source, request, body in SOURCES:
        rig.settings["tenant"] = source
        rig.server.commands.reload()
        assert (await ticket_of(rig, "POST", "/", body=b"{}")).tenant == b"", source
        assert (await ticket_of(rig, "POST", *request, body=body)).tenant == digest(b"alice"), source


async def test_the_key_and_the_tenant_may_be_in_different_kinds_of_body(rig):
    await stalled(rig, tenant="form:user", routes=[{"affinity": "json:session"}])
    assert (await ticket_of(rig, "POST", "/", FORM, body=b"user=alice")).tenant == digest(b"alice")
    ticket = await ticket_of(rig, "POST", "/", body=b'{"session": "s"}')
    assert (ticket.tenant, ticket.key) == (b"", digest(b"s"))


async def test_the_weight_is_the_routes_and_a_reload_changes_both(rig):
    await stalled(rig, policy="fcfs")
    ticket = await ticket_of(rig, "GET", "/gold", "X-Key: a")
    assert (ticket.tenant, ticket.weight) == (None, 1)
    rig.settings |= {"tenant": "header:X-Key", "routes": [{"path": "/gold", "weight": 3}]}
    rig.server.commands.reload()
    ticket = await ticket_of(rig, "GET", "/gold", "X-Key: a")
    assert (ticket.tenant, ticket.weight) == (digest(b"a"), 3)
    assert (await ticket_of(rig, "GET", "/", "X-Key: a")).weight == 1


async def test_a_job_that_is_spelled_like_a_cheap_path_keeps_its_tenant(rig):
    await stalled(rig, tenant="json:user", routes=[{"path": "/cheap", "slot": False}])
    assert (await ticket_of(rig, "POST", "/job/../cheap", body=b'{"user": "a"}')).tenant == digest(b"a")


@pytest.mark.parametrize("routes", [[], [{"affinity": "cookie"}]])
async def test_a_cookie_is_handed_out_once_and_counts_when_it_comes_back(rig, routes):
    backend = await stalled(rig, tenant="cookie", routes=routes)
    first = await rig.submit()
    assert [exchange.ticket.tenant for exchange in rig.proxy.exchanges] == [b""]
    assert (await ticket_of(rig, "GET", "/", f"Cookie: cardlb={COOKIE}")).tenant == digest(COOKIE.encode())
    backend.gate.set()
    (cookie,) = (await first.reply()).all("Set-Cookie")
    assert (await rig.ask("GET", "/", f"Cookie: {cookie.partition(';')[0]}")).all("Set-Cookie") == []


@pytest.mark.parametrize(
    ("forwarded_for", "same_as"),
    [
        ("", "10.0.0.1"),
        ("192.0.2.7", "192.0.2.7"),
        ("198.51.100.1, 192.0.2.7, 10.0.0.9", "192.0.2.7"),
        ("192.0.2.7:51234,,", "192.0.2.7"),
        ("::ffff:192.0.2.7, ::ffff:10.0.0.9", "192.0.2.7"),
        ("10.0.0.3, 10.0.0.2", "10.0.0.3"),
        ("[2001:db8:0:1::5]:443", "2001:db8:0:1:ffff::1"),
        ("192.0.2.7, unknown", "unknown"),
    ],
)
def test_the_address_is_the_nearest_that_is_not_trusted(forwarded_for, same_as):
    found = client_address(b"10.0.0.1", forwarded_for.encode(), [ip_network("10.0.0.0/8")])
    assert found == client_address(same_as.encode(), b"203.0.113.1", [])


def test_other_addresses_and_other_ipv6_networks_are_told_apart():
    peers = b"192.0.2.7 192.0.2.8 ::ffff:192.0.2.9 ::ffff:192.0.2.10 2001:db8:0:1::1 2001:db8:0:2::1".split()
    assert len({client_address(peer, b"", []) for peer in peers}) == len(peers)


@pytest.mark.parametrize(("trusted", "tenants"), [([], 1), (["127.0.0.0/8"], 2)])
async def test_only_a_trusted_proxy_may_name_the_address(rig, trusted, tenants):
    await stalled(rig, tenant="address", trusted_proxies=trusted)
    for chain in ("192.0.2.1", "192.0.2.2", "203.0.113.9, 192.0.2.2"):
        await rig.submit("POST", "/", f"X-Forwarded-For: {chain}", body=b"{}")
    assert len({exchange.ticket.tenant for exchange in rig.proxy.exchanges}) == tenants


async def test_an_address_is_an_affinity_key_too(rig):
    backends = [await rig.backend() for _ in range(3)]
    await rig.start(*backends, routes=[{"affinity": "address"}], trusted_proxies=["127.0.0.1"])
    homes = {}
    for number in [1, 2, 3, 3, 1, 1, 2]:
        reply = await rig.ask("POST", "/", f"X-Forwarded-For: 192.0.2.{number}", body=b"{}")
        homes.setdefault(number, set()).add(reply.get("X-Cardlb-Backend"))
    assert sorted(map(sorted, homes.values())) == sorted([backend.url] for backend in backends)


async def test_a_tenant_at_its_limit_is_refused_before_its_body_and_others_get_in(rig):
    await stalled(rig, tenant="header:X-Key", limits={"queued_per_tenant": 1})
    for _ in range(2):
        await rig.submit("POST", "/", "X-Key: alice", body=b"{}")
    refused = await rig.ask("POST", "/", "X-Key: alice", "Content-Length: 99", "Expect: 100-continue")
    assert (refused.refusal, refused.early) == ((503, "queue_full"), [])
    assert b"alice" not in refused.body
    await rig.submit("POST", "/", "X-Key: bob", body=b"{}")


@pytest.mark.parametrize("source", ["path:2", "query:key", "json:user", "header:X-Request-Id"])
async def test_a_tenant_is_never_shown_in_the_clear(rig, tmp_path, caplog, source):
    caplog.set_level("INFO", "cardlb")
    log, place = tmp_path / "log.jsonl", source.partition(":")[0]
    backend = await stalled(rig, tenant=source, request_log=log)
    name = {each: "alice" if each == place else "x" for each in ("path", "query", "json", "header")}
    target, field = f"/users/{name['path']}/jobs?key={name['query']}", f"X-Request-Id: {name['header']}"
    body = json.dumps({"user": name["json"]}).encode()
    clients = [await rig.submit("POST", target, field, body=body) for _ in range(3)]
    pages = [(await rig.admin.get(path)).text for path in ("/v1/state", "/v1/live", "/metrics")]
    backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * 3
    await until(lambda: log.read_text().count("\n") == 3)
    assert "alice" not in "".join([*pages, log.read_text(), caplog.text])
    assert json.loads(log.read_text().splitlines()[0])["path"].endswith("/jobs")
    assert backend.requests[0].head.target == target.encode()
