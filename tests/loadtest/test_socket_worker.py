"""The test worker for which a WebSocket is the job."""

import time

import httpx
import pytest
from websockets.exceptions import ConnectionClosedOK, InvalidStatus
from websockets.sync.client import connect

from cardlb_loadtest.testbed import Testbed


@pytest.fixture(scope="module")
def url():
    with Testbed() as bed:
        (url,) = bed.start_workers(1, "--websocket")
        bed.wait_ready()
        yield url


def open_socket(url, **headers):
    return connect(url.replace("http", "ws") + "/any/path", additional_headers=headers, proxy=None)


def refusal(url, **headers):
    with pytest.raises(InvalidStatus) as refused, open_socket(url, **headers):
        pass
    return refused.value.response.status_code


def test_a_second_socket_is_refused_until_the_first_has_closed(url):
    for message in ("text", b"bytes", "again"):
        with open_socket(url) as socket:
            assert refusal(url) == 429
            socket.send(message)
            assert socket.recv(10) == message


def test_a_socket_with_a_size_is_closed_by_the_worker_after_that_time(url):
    for _ in range(2):
        started_s = time.monotonic()
        with open_socket(url, **{"X-True-Size": "0.1"}) as socket, pytest.raises(ConnectionClosedOK):
            socket.recv(10)
        assert time.monotonic() - started_s >= 0.099


def test_a_bad_size_and_a_plain_request_are_refused(url):
    assert refusal(url, **{"X-True-Size": "big"}) == 400
    assert httpx.get(url, trust_env=False).status_code == 426


def test_a_worker_cannot_play_both_sockets_and_tasks(cardlb):
    result = cardlb("worker", "--port=0", "--websocket", "--tasks")
    assert (result.returncode, "drop --tasks" in result.stderr) == (2, True)
