"""A host that a resolver would read as some IPv4 address is refused before anything looks it up."""

import json
import socket

import httpx
import pytest

from cardlb_service import server
from cardlb_service.config.loader import load_config
from cardlb_service.pool.pool import Pool

BARE_PORT = "18001 is a port with no host: write 127.0.0.1:18001"
REFUSED = {
    "18001": BARE_PORT,
    ":18001": BARE_PORT,
    "http://18001/": BARE_PORT,
    "127.1:9000": "127.1 would be read as the address 127.0.0.1: write four numbers",
    "127.0.1": "read as the address 127.0.0.1",
    "0177.0.0.1:9000": "read as the address 127.0.0.1",
    "127.0.0.010:9000": "read as the address 127.0.0.8",
    "https://0X7F.0.0.1": "read as the address 127.0.0.1",
    "0x7f000001:9000": "read as the address 127.0.0.1",
    "2130706433": "read as the address 127.0.0.1",
    "0:9000": "read as the address 0.0.0.0",
    "127.0.0.256:9000": "neither a name nor an address",
    "127.0.0.1.9000": "neither a name nor an address",
}


@pytest.fixture
def refusal(cardlb, monkeypatch):
    """The command's one message. `serve` only reads its config, and no look-up or connection can be made."""

    def forbidden(*args, **options):
        pytest.fail("the network was used")

    monkeypatch.setattr(server, "serve", lambda load: load())
    monkeypatch.setattr(socket, "getaddrinfo", forbidden)
    monkeypatch.setattr(socket.socket, "connect", forbidden)
    monkeypatch.setattr(httpx, "get", forbidden)

    def run(*words):
        code, _, message = cardlb(*words)
        assert (code, message.count("\n")) == (2, 1)
        return message

    return run


@pytest.mark.parametrize(("url", "cause"), REFUSED.items())
def test_a_backend_in_a_flag_a_file_or_a_variable(refusal, monkeypatch, tmp_path, url, cause):
    assert cause in refusal("serve", f"--backend=127.0.0.1:9001,{url}")
    for text in (f'backends = ["{url}"]', f'pools.a.backends = [{{ url = "{url}", discover = false }}]'):
        (tmp_path / "cardlb.toml").write_text(text)
        assert cause in refusal("serve", "--config", tmp_path / "cardlb.toml")
    for value in (url, json.dumps([url])):
        monkeypatch.setenv("CARDLB_BACKENDS", value)
        assert cause in refusal("serve")


@pytest.mark.parametrize("value", ["18001", "[18001]", "[{ url = 18001 }]"])
def test_a_port_without_quotes(refusal, tmp_path, value):
    (tmp_path / "cardlb.toml").write_text(f"backends = {value}")
    assert BARE_PORT in refusal("serve", "--config", tmp_path / "cardlb.toml")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["serve", "--redis=redis://6379"], "write redis://127.0.0.1:6379"),
        (["serve", "--redis=redis://:hunter2@127.1:6379/0"], "read as the address 127.0.0.1"),
        (["serve", "--host=8080"], "give it as port"),
        (["serve", "--admin-host=0177.0.0.1"], "read as the address 127.0.0.1"),
        (["loadtest", "8080", "--jobs=1", "--duration=1"], "write 127.0.0.1:8080"),  # no run can start
        (["status", "8081"], "give --admin-port 8081"),
    ],
)
def test_the_other_hosts(refusal, words, cause):
    message = refusal(*words)
    assert cause in message
    assert "hunter2" not in message


async def test_a_backend_that_is_added_through_the_admin_port(rig, monkeypatch):
    await rig.start()
    monkeypatch.setattr(Pool, "configure", lambda *_: pytest.fail("it was accepted"))
    for url, cause in REFUSED.items():
        reply = await rig.admin.post("/v1/backends", json={"url": url})
        assert (reply.status_code, cause in reply.json()["detail"]) == (422, True)


def test_names_with_digits_and_whole_addresses_are_taken():
    hosts = ["127.0.0.1", "[::1]", "web.1", "1.web", "3f2a9c1b7d4e", "0xide", "127.0.0.1.example", "unix"]
    config = load_config(None, {"backends": [f"{host}:9000" for host in hosts], "host": "0"})
    assert [spec.url for spec in config.backends] == [f"http://{host}:9000" for host in hosts]
