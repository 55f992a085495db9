import csv
import json
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from cardlb.errors import InputError
from cardlb_loadtest.client import Client
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import trace_schedule
from cardlb_simulator.traces import Trace

TRACE = Trace(np.array([1.0, 3.0, 2.0, 2.0]), np.array([0.0, 1.0, 1.0, 8.0]))
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"


def test_load_scales_time_and_mean_size_scales_sizes():
    scenario = Scenario(workers=2, load=0.25)
    schedule = trace_schedule(TRACE, scenario)
    assert (list(schedule.arrivals_s), list(schedule.sizes_s)) == ([0, 2, 2, 16], [1, 3, 2, 2])
    schedule = trace_schedule(TRACE, scenario, own_pace=True, mean_size_s=1)
    assert (list(schedule.arrivals_s), list(schedule.sizes_s)) == ([0, 1, 1, 8], [0.5, 1.5, 1, 1])


def test_a_test_can_take_the_start_of_a_trace():
    assert list(trace_schedule(TRACE, Scenario(workers=1, load=1, jobs=2)).arrivals_s) == [0, 4]
    assert len(trace_schedule(TRACE, Scenario(), own_pace=True, until_s=5)) == 3
    with pytest.raises(InputError, match="span no time"):
        trace_schedule(TRACE, Scenario(jobs=1))


def test_a_trace_without_times_gets_poisson_arrivals():
    schedule = trace_schedule(Trace(np.ones(20_000)), Scenario(load=0.5), own_pace=True)
    gaps = np.diff(schedule.arrivals_s)
    assert schedule.load == pytest.approx(0.5)
    assert gaps.std() / gaps.mean() == pytest.approx(1, abs=0.03)


def test_sizes_that_cannot_be_seconds_are_refused():
    with pytest.raises(InputError, match="--mean-size"):
        trace_schedule(Trace(TRACE.sizes * 1e6, TRACE.arrivals), Scenario(), own_pace=True)


def test_loadtest_replays_a_file_with_another_method(raw_server, cardlb, tmp_path):
    requests = []
    url = raw_server(lambda connection, request: (requests.append(request), connection.sendall(OK)))
    (tmp_path / "t.csv").write_text("arrival,tokens\n100,10\n130,30\n110,20\n")
    flags = ["--mean-size", 0.02, "--workers", 1, "--load", 0.2, "--method", "post", "--csv", "raw.csv"]
    result = cardlb("loadtest", url, "--trace", "t.csv", *flags, "--json")
    assert result.returncode == 0, result.stderr
    assert "'tokens'" in result.stderr
    assert json.loads(result.stdout)["results"][0]["count"] == 3
    rows = list(csv.DictReader((tmp_path / "raw.csv").read_text().splitlines()))
    assert [float(row["arrival_s"]) for row in rows] == pytest.approx([0, 0.1, 0.3])
    assert [float(row["size_s"]) for row in rows] == pytest.approx([0.01, 0.02, 0.03])
    assert [request[:7] for request in requests] == [b"POST / "] * 3


def test_a_reply_to_head_has_no_body(raw_server):
    url = raw_server(lambda connection, _: connection.sendall(OK.replace(b": 0", b": 9")))
    assert Client(url, "HEAD").send("").status == 200


def test_ctrl_c_prints_the_result_so_far(raw_server):
    answered = threading.Semaphore(0)
    url = raw_server(lambda connection, _: (connection.sendall(OK), answered.release()))
    command = [sys.executable, "-m", "cardlb_cli", "loadtest", url, "--json"]
    # A shell's background job ignores SIGINT, and children inherit that unless a handler is set.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, previous)
    try:
        assert all(answered.acquire(timeout=60) for _ in range(20))
    finally:
        process.send_signal(signal.SIGINT)
        output, _ = process.communicate(timeout=60)
    (summary,) = json.loads(output)["results"]
    assert process.returncode == 130
    assert 0 < summary["count"] <= summary["sent"] < 5000
    assert "stopped early" in summary["warnings"][-1]
