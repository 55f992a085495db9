"""A worker behind a DNS name is one worker, whatever other addresses that name gains and loses."""

import asyncio
import json
import socket
import ssl
import zlib

import numpy as np
import pytest
import trustme

from tests.service.rig import FakeBackend, Rig, until

A, B = "127.0.0.1", "127.0.0.2"
BY_USER = [{"affinity": "header:X-User"}]


@pytest.fixture
async def dns():
    """The addresses of each name. No other name resolves, and no real resolver is asked."""
    answers, loop = {}, asyncio.get_running_loop()
    connect = loop.create_connection

    async def getaddrinfo(host, port, *, family=0, **_):
        found = [(socket.AF_INET6 if ":" in each else socket.AF_INET, each) for each in answers.get(host, [])]
        found = [
            (kind, socket.SOCK_STREAM, 6, "", (each, port)) for kind, each in found if family in (0, kind)
        ]
        if not found:
            raise socket.gaierror(socket.EAI_NONAME, "no such name")
        return found

    async def create_connection(protocol, host=None, port=None, **options):
        """uvloop's own would look a name up by itself."""
        if host and host.endswith(".test"):
            host = (await getaddrinfo(host, port))[0][4][0]
        return await connect(protocol, host, port, **options)

    # For as long as this test's loop lives, since a proxy looks names up until it has stopped.
    loop.getaddrinfo, loop.create_connection = getaddrinfo, create_connection
    return answers


async def start_workers(rig, hosts=(A, B), tls=None):
    """On one port. Returns the URL with their name."""
    port = 0
    for host in hosts:
        worker = FakeBackend()
        worker.host, worker.port = host, port
        rig.backends.append(await worker.start(tls))
        port = worker.port
    return f"{'https' if tls else 'http'}://workers.test:{port}"


async def start(replica, *backends, **settings):
    await replica.start(*backends, policy="fcfs", discovery_interval=0.1, discovery_keep=0, **settings)


async def answer(dns, addresses, *replicas):
    """Returns once every replica has these addresses, and all have passed a probe."""
    dns["workers.test"] = addresses
    for replica in replicas:
        backends = replica.proxy.pool.backends
        await until(lambda found=backends: [b.address for b in found if b.healthy] == addresses)


async def shown(rig, field):
    return [backend[field] for backend in (await rig.state())["backends"]]


async def finish(rig, clients):
    for worker in rig.backends:
        worker.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * len(clients)


def shut_gates(rig):
    for worker in rig.backends:
        worker.gate.clear()


def jobs_taken(rig):
    return [len(worker.requests) for worker in rig.backends]


async def test_a_busy_worker_gets_no_second_job_as_its_name_grows_and_shrinks(rig, dns):
    dns["workers.test"] = [A]
    await start(rig, await start_workers(rig))
    shut_gates(rig)
    clients = [await rig.submit("POST", body=b"job") for _ in range(4)]
    for addresses in ([A, B], [A], [A, B]):
        await answer(dns, addresses, rig)
        await until(lambda: jobs_taken(rig)[1])
        assert (rig.proxy.pool.waiting, jobs_taken(rig)) == (2, [1, 1])
    await finish(rig, clients)
    await rig.assert_ledger_is_zero()


async def test_it_keeps_its_keys_and_its_drain(rig, dns):
    dns["workers.test"] = [B]
    await start(rig, url := await start_workers(rig), routes=BY_USER)
    users = [f"X-User: {number}" for number in range(4)]
    for user in users:
        await rig.ask("POST", "/", user, body=b"job")
    await rig.admin.post(f"/v1/backends/{url}/drain")
    for addresses, enabled in (([A, B], [True, False]), ([B], [False]), ([A, B], [True, False])):
        await answer(dns, addresses, rig)
        assert await shown(rig, "enabled") == enabled
    await rig.admin.post(f"/v1/backends/{url}/enable")
    for user in users:
        await rig.ask("POST", "/", user, body=b"job")
    assert jobs_taken(rig) == [0, 8]


async def test_a_replica_that_has_only_seen_one_address_agrees_with_one_that_saw_two(rig, dns, redis):
    url, late = await start_workers(rig), Rig()
    dns["workers.test"] = [A, B]
    await start(rig, url, redis=redis.url, routes=BY_USER)
    await answer(dns, [B], rig)
    await start(late, url, redis=redis.url, routes=BY_USER)
    try:
        await until(lambda: rig.proxy.pool.shared.replicas == 2)
        shut_gates(rig)
        clients = [await replica.submit("POST", "/", "X-User: a", body=b"job") for replica in (rig, late)]
        await until(lambda: rig.proxy.pool.shared.outstanding == 2)
        await answer(dns, [A, B], rig, late)
        assert jobs_taken(rig) == [0, 1]
        await finish(rig, clients)
        assert jobs_taken(rig) == [0, 2]
    finally:
        await late.close()


async def test_replicas_learn_of_a_named_worker_under_its_name_and_find_keys_bound_to_that(rig, dns, redis):
    """With `discover` off, a replica binds keys to the name, as one of 0.2.0 does."""
    url, by_name = await start_workers(rig), Rig()
    dns["workers.test"], other = [A], rig.backends[1].url
    await start(by_name, {"url": url, "discover": False}, redis=redis.url, routes=BY_USER)
    await by_name.ask("POST", "/", "X-User: a", body=b"job")
    await by_name.close()
    await start(rig, other, url, redis=redis.url, routes=BY_USER)
    learned, learning = [], rig.proxy.pool.learning
    await until(lambda: rig.proxy.pool.shared.learning.caught_up)
    learning.served = lambda job, seconds, backend, features: learned.append(backend)
    assert (await rig.ask("POST", "/", "X-User: a", body=b"job")).get("X-Cardlb-Backend") == url
    await until(lambda: learned)
    assert set(learned) == {zlib.crc32(url.encode())}


async def test_a_name_that_changes_its_only_address_stays_one_backend(rig, dns):
    dns["workers.test"] = [A]
    url, other = await start_workers(rig), await rig.backend()
    await start(rig, url, routes=BY_USER)
    await rig.ask("POST", "/", "X-User: a", body=b"job")
    shut_gates(rig)
    clients = [await rig.submit("POST", body=b"job") for _ in range(2)]
    await answer(dns, [B], rig)
    assert (rig.proxy.pool.waiting, jobs_taken(rig)) == (1, [2, 0, 0])
    await finish(rig, clients)
    rig.settings["backends"].insert(0, other.url)
    rig.server.reload()
    await until(lambda: rig.seen(other).healthy)
    assert (await rig.ask("POST", "/", "X-User: a", body=b"job")).get("X-Cardlb-Backend") == url
    await rig.admin.post(f"/v1/backends/{url}/drain")
    dns["workers.test"] = [A]
    await until(lambda: [backend.address for backend in rig.proxy.pool.backends] == [A, A])
    assert (await shown(rig, "url"), await shown(rig, "enabled")) == ([other.url, url], [True, False])


async def test_the_admin_port_takes_the_url_that_the_user_wrote(rig, dns):
    url, dns["workers.test"] = await start_workers(rig), [A]
    await start(rig)
    added = await rig.admin.post("/v1/backends", json={"url": url})
    assert (added.status_code, added.json()["url"]) == (201, url)
    await answer(dns, [A], rig)
    assert (await rig.admin.post("/v1/backends", json={"url": url})).status_code == 409
    assert (await shown(rig, "url"), await shown(rig, "identity")) == ([url], [rig.backends[0].url])
    assert f'cardlb_backend_healthy{{backend="{url}"}} 1' in (await rig.admin.get("/metrics")).text
    await answer(dns, [A, B], rig)
    await rig.admin.post(f"/v1/backends/{added.json()['name']}/drain")
    assert await shown(rig, "enabled") == [False, False]
    assert (await rig.admin.delete(f"/v1/backends/{url}")).status_code == 204
    assert await shown(rig, "url") == []


async def test_a_speed_that_was_saved_under_the_name_is_restored_and_kept(rig, dns, tmp_path):
    dns["workers.test"] = [A]
    url, other = await start_workers(rig), await rig.backend()
    fields = [("gap", "f8"), ("kind", "i8"), ("tag", "f8"), ("seconds", "f8"), ("backend", "i8")]
    pair = [(1, 0, 1, 0.1, zlib.crc32(url.encode())), (1, 0, 1, 0.4, zlib.crc32(other.url.encode()))]
    facts = json.dumps({"format_version": 1, "jobs_at_present_rate": 200, "choices": []})
    np.savez(tmp_path / "state.npz", facts=facts, jobs=np.array(pair * 100, fields))
    await start(rig, url, other, learning={"state_file": tmp_path / "state.npz", "tune": False})
    fast, slow = await shown(rig, "speed")
    assert fast / slow == pytest.approx(4, rel=0.1)
    dns["workers.test"] = [A, B]
    await until(lambda: len(rig.proxy.pool.backends) == 3)
    assert await shown(rig, "speed") == [fast, 1, slow]


@pytest.mark.parametrize(("certified", "healthy"), [("workers.test", True), (A, False)])
async def test_a_certificate_is_checked_against_the_name(rig, dns, tmp_path, certified, healthy):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(certified).configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    dns["workers.test"] = [A]
    await start(rig, await start_workers(rig, [A], context), tls={"backend_ca": tmp_path / "ca.pem"})
    assert (await rig.ask()).status == (200 if healthy else 502)


@pytest.mark.parametrize("in_two_pools", [False, True])
async def test_names_that_share_a_gateway_stay_apart(rig, dns, in_two_pools):
    dns["workers.test"] = dns["others.test"] = [A]
    url = await start_workers(rig, [A])
    urls = [url, url.replace("workers", "others")]
    pools = {"other": {"backends": urls[1:]}} if in_two_pools else {}
    await start(rig, *urls[: 2 - in_two_pools], pools=pools, host_header="backend")
    await until(lambda: [b.url for pool in rig.proxy.pools for b in pool.backends if b.healthy] == urls)


async def test_a_name_that_moves_to_another_pool_takes_its_job_and_its_drain_along(rig, dns):
    dns["workers.test"] = [A]
    await start(rig, url := await start_workers(rig, [A]))
    shut_gates(rig)
    client = await rig.submit("POST", body=b"job")
    await rig.admin.post(f"/v1/backends/{url}/drain")
    rig.settings |= {"backends": [], "pools": {"other": {"backends": [url]}}}
    rig.server.reload()
    (moved,) = (await rig.state(pool="other"))["backends"]
    assert (moved["url"], moved["enabled"], moved["jobs"]) == (url, False, 1)
    await finish(rig, [client])


async def test_a_name_is_not_used_before_it_has_an_address(rig, dns):
    await start(rig, await start_workers(rig, [A]))
    assert "cannot be resolved" in (await shown(rig, "trouble"))[0]
    client = await rig.submit("POST", body=b"job")
    dns["workers.test"] = [A]
    await finish(rig, [client])


async def test_a_machine_with_both_kinds_of_address_may_listen_on_ipv6_alone(rig, dns):
    try:
        url = await start_workers(rig, ["::1"])
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    with socket.socket() as refusing:
        refusing.bind((A, rig.backends[0].port))
        dns["workers.test"] = [A, "::1"]
        await start(rig, url)
        assert (await rig.ask("POST", body=b"job")).status == 200
        with socket.socket() as other:
            other.bind((B, rig.backends[0].port))
            dns["workers.test"] = [A, B, "::1"]
            await until(lambda: [backend.address for backend in rig.proxy.pool.backends] == [A, B])


@pytest.mark.parametrize("shared", [False, True])
async def test_a_remembered_key_follows_a_name_to_its_new_address(rig, dns, redis, shared):
    dns["workers.test"] = [A]
    url = await start_workers(rig)
    rig.backends[0].reply = b"HTTP/1.1 202 Accepted\r\nX-Task: a\r\nContent-Length: 0\r\n\r\n"
    routes = [{"path": "/tasks", "remember": "header:X-Task"}, {"affinity": "path:2"}]
    await start(rig, url, routes=routes, redis=redis.url if shared else None)
    await rig.ask("POST", "/tasks", body=b"job")
    await answer(dns, [B], rig)
    rig.settings["backends"].insert(0, (other := await rig.backend()).url)
    rig.server.reload()
    await until(lambda: rig.seen(other).healthy)
    shut_gates(rig)
    await finish(rig, [await rig.submit("POST", "/tasks/a", body=b"job") for _ in range(3)])
    assert jobs_taken(rig) == [1, 3, 0]
