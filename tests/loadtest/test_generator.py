import csv
import json
import subprocess
import sys
import threading
import time

import httpx
import numpy as np
import pytest

from cardlb.errors import InputError
from cardlb_loadtest.client import Client
from cardlb_loadtest.generator import LOCUSTFILE, require_locust, send_schedule
from cardlb_loadtest.scenario import Scenario, Tags
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.testbed import local_url

TINY = "exponential:mean=0.002"
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


def test_loadtest_reports_what_its_raw_samples_hold(worker_url, cardlb, tmp_path):
    flags = ["--workers", 1, "--load", 0.5, "--sizes", TINY, "--jobs", 100, "--csv", "raw.csv", "--json"]
    result = cardlb("loadtest", worker_url, *flags)
    assert result.returncode == 0, result.stderr
    (summary,) = json.loads(result.stdout)["results"]
    rows = list(csv.DictReader((tmp_path / "raw.csv").read_text().splitlines()))
    assert (summary["count"], summary["lost"], len(rows)) == (100, 0, 100)
    assert summary["mean"] == pytest.approx(np.mean([float(row["response_s"]) for row in rows]))
    assert all(float(row["response_s"]) > float(row["size_s"]) + float(row["lag_s"]) for row in rows)


def test_arrivals_do_not_wait_for_replies(raw_server):
    everyone = threading.Barrier(150, timeout=30)

    def answer_when_all_have_come(connection, request):
        everyone.wait()
        connection.sendall(OK)

    schedule = poisson_schedule(Scenario(sizes=TINY, jobs=150))
    (samples,) = send_schedule(schedule, [raw_server(answer_when_all_have_come)])
    assert (samples.status == 200).all()


def test_failures_are_counted_and_never_retried(raw_server):
    requests, over = [], threading.Event()
    replies = [OK, OK.replace(b"200", b"503"), b"", OK.replace(b": 0", b": 9"), b"nonsense", None]

    def misbehave(connection, request):
        requests.append(request)
        reply = replies.pop()
        over.wait() if reply is None else connection.sendall(reply)

    schedule = poisson_schedule(Scenario(jobs=6, tags=Tags.NONE))
    (samples,) = send_schedule(schedule, [raw_server(misbehave)], timeout_s=1)
    over.set()
    assert sorted(samples.status) == [0, 0, 0, 0, 200, 503]
    assert samples.failures == {
        "HTTP 503": 1,
        "closed before the reply ended": 2,
        "the reply is not HTTP": 1,
        "timed out": 1,
    }
    assert len(requests) == 6
    assert all(b"X-True-Size" in request and b"X-Job-Size" not in request for request in requests)


@pytest.mark.parametrize(
    "reply",
    [
        b"HTTP/1.0 200 OK\r\n\r\nended by close",
        b"HTTP/1.1 103 Early Hints\r\n\r\n" + OK,
        b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n1\r\na\r\n0\r\n\r\n",
    ],
)
def test_the_client_reads_each_framing(raw_server, reply):
    assert Client(raw_server(lambda connection, _: connection.sendall(reply))).send("").status == 200


@pytest.mark.parametrize("url", ["127.0.0.1:80", "ftp://x", "http://", "http://x:port", "http://a:b@x"])
def test_a_malformed_url_is_refused(url):
    with pytest.raises(InputError, match="URL"):
        Client(url)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--csv", "kept.csv"], "does not answer"),
        (["--csv", "missing/raw.csv"], "--csv"),
        (["--jobs", 5, "--duration", 5], "keep one"),
        (["--warmup", 1000], "--warmup"),
    ],
)
def test_a_mistake_exits_with_2_and_loses_nothing(bed, cardlb, tmp_path, flags, cause):
    (tmp_path / "kept.csv").write_text("earlier")
    result = cardlb("loadtest", local_url(bed.free_port()), *flags)
    assert (result.returncode, result.stdout) == (2, "")
    assert cause in result.stderr
    assert "requests over" not in result.stderr
    assert (tmp_path / "kept.csv").read_text() == "earlier"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "locust", None)
    with pytest.raises(InputError, match=r"python.* -m pip install locust"):
        require_locust()


def test_plain_locust_runs_the_locustfile_and_quits(worker_url, cardlb, tmp_path):
    path = cardlb("loadtest", "--locustfile").stdout.strip()
    command = [sys.executable, "-m", "locust", "-f", path, "-H", worker_url, "--headless", "-u", "5"]
    command += ["--workers", "1", "--load", "0.2", "--sizes", TINY, "--duration", "0.5"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, cwd=tmp_path, input="")
    assert result.returncode == 0, result.stderr
    assert "all: 50 jobs" in result.stderr


def test_the_web_ui_sets_the_options_for_each_run(worker_url, bed):
    port = bed.free_port()
    command = [sys.executable, "-m", "locust", "-f", str(LOCUSTFILE), "--web-host", "127.0.0.1"]
    bed.start_server("locust", [*command, "--web-port", str(port)], local_url(port))
    bed.wait_ready()
    form = {"user_count": 1, "spawn_rate": 1, "host": worker_url, "workers": 1, "load": 0.2, "sizes": TINY}
    with httpx.Client(base_url=local_url(port)) as ui:
        for duration_s, jobs in [(0.3, 30), (0.2, 20)]:
            assert ui.post("/swarm", data={**form, "duration": duration_s}).json()["success"]
            for _ in range(200):
                report = ui.get("/stats/requests").json()
                seen = (report["state"], report["stats"][-1]["num_requests"])
                if seen == ("stopped", jobs):
                    break
                time.sleep(0.1)
            assert seen == ("stopped", jobs)


def test_a_url_needs_no_scheme_and_replies_that_come_too_fast_draw_a_warning(raw_server, worker_url, cardlb):
    reply = b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
    instant = raw_server(lambda connection, request: connection.sendall(reply))
    for url, warned in ((instant, True), (worker_url, False)):
        ended = cardlb("loadtest", url.removeprefix("http://"), "--jobs=3", "--sizes=discrete:sizes=0.3")
        assert (ended.returncode, "far faster" in ended.stderr) == (0, warned)
