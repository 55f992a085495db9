import base64
import csv
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from cardlb_loadtest.client import Client
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import recorded_schedule
from cardlb_simulator.traces.recorded import Recorded, Request

BINARY = bytes(range(256)) * 4096
LINES = [
    {"method": "POST", "target": "/q", "content_type": "text/plain", "body": "é\r\n", "seconds": 1},
    {"method": "HEAD", "target": "/a b?c=d", "seconds": 2},
    {"method": "PUT", "target": "/file", "body_base64": base64.b64encode(BINARY).decode(), "seconds": 3},
]


@pytest.fixture
def server():
    """`seen` has each request's method, target, headers and body."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.seen.append((self.command, self.path, self.headers, body))
            self.send_response(200)
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else b"ok")

        do_POST = do_HEAD = do_PUT = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.seen, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(autouse=True)
def files(tmp_path):
    (tmp_path / "timed").write_text("\n".join(map(json.dumps, LINES)))
    (tmp_path / "untimed").write_text("\n".join(json.dumps({**line, "seconds": None}) for line in LINES))


def test_requests_arrive_as_recorded_below_the_prefix_and_untagged(server, cardlb, tmp_path):
    flags = ["--mean-size", 0.02, "--workers", 1, "--load", 0.2, "--csv", "raw.csv", "--json"]
    result = cardlb("loadtest", f"{server.url}/v1/", "--requests", "timed", *flags)
    assert result.returncode == 0, result.stderr
    assert {
        (method, target, head["Content-Type"], head["X-True-Size"], head["X-Job-Size"], body)
        for method, target, head, body in server.seen
    } == {
        ("POST", "/v1/q", "text/plain", "0.01", None, "é\r\n".encode()),
        ("HEAD", "/v1/a%20b?c=d", None, "0.02", None, b""),
        ("PUT", "/v1/file", None, "0.03", None, BINARY),
    }
    assert json.loads(result.stdout)["scenario"]["sizes"] == "requests:timed"
    rows = list(csv.DictReader((tmp_path / "raw.csv").read_text().splitlines()))
    assert float(rows[-1]["arrival_s"]) == pytest.approx(0.3)


def test_tags_are_sent_when_asked_for(server, cardlb):
    cardlb("loadtest", server.url, "--requests", "timed", "--jobs", 1, "--tags", "exact", "--tag-scale", 1000)
    assert [head["X-Job-Size"] for _, _, head, _ in server.seen] == ["1000"]


def test_a_mean_size_sets_the_rate_of_untimed_requests(server, cardlb):
    result = cardlb("loadtest", server.url, "--requests", "untimed", "--mean-size", 0.1, "--load", 0.25)
    assert "3 requests over 0.3 s" in result.stderr
    assert len(server.seen) == 3
    assert "small" not in result.stdout


def test_a_seed_changes_arrivals_only_and_a_duration_cuts_the_requests():
    requests = tuple(Request(b"GET", b"/%d" % n, b"", b"") for n in range(100))
    recorded = Recorded(requests, np.arange(100.0))
    one, again, other = (recorded_schedule(recorded, Scenario(seed=seed)) for seed in (1, 1, 2))
    assert list(one.arrivals_s) == list(again.arrivals_s) != list(other.arrivals_s)
    assert one.requests == other.requests == requests
    assert recorded_schedule(recorded, Scenario(), until_s=one.arrivals_s[9]).requests == requests[:10]


@pytest.mark.parametrize(
    ("suffix", "flags", "message"),
    [
        ("", ["untimed"], "give --mean-size"),
        ("", ["untimed", "--mean-size", 1, "--tags", "exact"], "drop --tags"),
        ("", ["timed", "--trace", "timed"], "keep one"),
        ("", ["timed", "--method", "GET"], "their own methods"),
        ("", ["timed", "--size-unit", "ms"], "--size-unit applies to --trace"),
        ("", ["timed", "--noise", 1], "add --tags exact"),
        ("/?a=1", ["timed"], "their own queries"),
    ],
)
def test_a_mistake_is_explained_and_sends_nothing(server, cardlb, suffix, flags, message):
    result = cardlb("loadtest", server.url + suffix, "--requests", *flags)
    assert (result.returncode, server.seen) == (2, [])
    assert message in result.stderr


def test_a_refusal_before_the_body_ends_counts_as_a_reply(raw_server):
    url = raw_server(
        lambda connection, _: connection.sendall(b"HTTP/1.1 413 No\r\nContent-Length: 0\r\n\r\n")
    )
    assert Client(url).send("", Request(b"POST", b"/", b"", BINARY * 32)).status == 413
