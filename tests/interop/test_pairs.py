"""Clients and servers that others wrote, with a real `cardlb serve` between them."""

import pytest

from tests.interop.clients import CLIENTS
from tests.interop.servers import SERVERS
from tests.interop.traffic import plan

BURST = 10


@pytest.fixture
def check_run(deployment, request):
    """The test's name is the seed, so it sends the same run alone as among the others."""

    def check(client_name, server_name, at_once, listener_tls, backend_tls):
        client, server = CLIENTS[client_name], SERVERS[server_name]
        backend = deployment.backend(server_name, backend_tls)
        url = deployment.cardlb_before(backend, listener_tls)
        calls = plan(request.node.name, server.framings, client.can_chunk, client.largest_upload)
        for call, outcome in zip(calls, client.send(deployment, url, calls, at_once), strict=True):
            assert outcome == call.expected(backend), call

    return check


@pytest.mark.parametrize("at_once", [1, BURST], ids=["one_by_one", "burst"])
@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
@pytest.mark.parametrize("server", SERVERS)
def test_bodies_arrive_whole(check_run, server, tls, client, at_once):
    check_run(client, server, at_once, listener_tls=tls, backend_tls=tls and SERVERS[server].has_tls)


@pytest.mark.parametrize("side", ["listener", "backend"])
@pytest.mark.parametrize("server", [name for name, server in SERVERS.items() if server.has_tls])
def test_bodies_arrive_whole_with_tls_on_one_side(check_run, server, side):
    check_run("requests", server, BURST, listener_tls=side == "listener", backend_tls=side == "backend")
