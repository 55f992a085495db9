"""A real locust master and two workers, one of whose clocks are far off."""

import json
import re
import signal
import sys
import time

import httpx
import numpy as np
import pytest
from scipy import stats

from cardlb_loadtest.generator import LOCUSTFILE
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.testbed import local_url

SIZES = "exponential:mean=0.01"
RATE = 50  # a second: far enough apart that a millisecond's lag does not shape the gaps
OK = b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
SKEWED_LOCUST = """
import time
wall, steady = time.time, time.monotonic
time.time, time.monotonic = lambda: wall() - 3600, lambda: steady() + 5000
from locust.main import main
main()
"""


@pytest.fixture
def target(raw_server):
    """Its URL, and the instant at which each size arrived."""
    arrivals = []

    def answer(connection, request):
        arrivals.append((time.monotonic(), re.search(r"X-True-Size: (\S+)", request.decode())[1]))
        connection.sendall(OK)

    return raw_server(answer), arrivals


def start_swarm(bed, url, *flags):
    port, common = str(bed.free_port()), ["-f", str(LOCUSTFILE)]
    command = [sys.executable, "-m", "locust", *common, "--master", "--expect-workers", "2", "-H", url]
    command += ["--master-bind-host", "127.0.0.1", "--master-bind-port", port, "--only-summary"]
    command += ["--workers", "1", "--load", "0.5", "--sizes", SIZES]
    master = bed.start("master", [*command, "--samples-csv=raw.csv", "--summary-json=summary.json", *flags])
    common += ["--worker", "--master-host", "127.0.0.1", "--master-port", port]
    programs = (["-m", "locust"], ["-c", SKEWED_LOCUST])
    return master, [bed.start("worker", [sys.executable, *program, *common]) for program in programs]


def until(met):
    deadline_s = time.monotonic() + 60
    while not met():
        assert time.monotonic() < deadline_s
        time.sleep(0.05)


def results(bed, master, exit_code):
    assert master.process.wait(60) == exit_code, master.log.read_text()
    assert "Traceback" not in master.log.read_text()
    (summary,) = json.loads((bed.folder / "summary.json").read_text())["results"]
    return summary, np.genfromtxt(bed.folder / "raw.csv", delimiter=",", names=True)


def test_the_workers_together_play_the_one_schedule(bed, target):
    url, arrivals = target
    master, workers = start_swarm(bed, url, "--headless", "--duration", "6")
    summary, rows = results(bed, master, 0)
    schedule = poisson_schedule(Scenario(workers=1, load=0.5, sizes=SIZES, duration_s=6))

    assert summary["count"] == len(rows) == len(arrivals) == 6 * RATE
    assert summary["mean"] == pytest.approx(rows["response_s"].mean())
    assert f"all: {6 * RATE} jobs" in master.log.read_text()
    assert re.search(rf"Aggregated +{6 * RATE} ", master.log.read_text())
    for worker in workers:
        assert worker.process.wait(30) == 0
        assert int(re.search(r"(\d+) of this worker's \1 jobs", worker.log.read_text())[1]) > 2 * RATE

    seen = {size: instant_s for instant_s, size in arrivals}
    seen_s = np.array([seen[f"{size_s:.9g}"] for size_s in schedule.sizes_s])
    # Less the lag, which a busy machine adds, every job points to the same start.
    left_s = seen_s - rows["lag_s"]
    assert stats.iqr(left_s - schedule.arrivals_s) < 0.02
    assert np.median(rows["lag_s"]) < 0.1
    assert len(seen_s) / np.ptp(seen_s) == pytest.approx(len(schedule) / schedule.span_s, rel=0.05)
    assert stats.kstest(np.diff(np.sort(seen_s)) * RATE, "expon").statistic < 0.15


@pytest.mark.parametrize(("ending", "lost"), [(signal.SIGKILL, 1), (signal.SIGTERM, 1), (signal.SIGKILL, 2)])
def test_a_lost_worker_is_reported(bed, target, ending, lost):
    url, arrivals = target
    master, workers = start_swarm(bed, url, "--headless", "--duration", "3")
    until(lambda: len(arrivals) > RATE)
    for worker in workers[:lost]:
        worker.process.send_signal(ending)
    summary, rows = results(bed, master, 1)
    missing = [int(count) for count in re.findall(r"was lost: (\d+) of", " ".join(summary["warnings"]))]
    assert len(missing) == master.log.read_text().count("was lost") == lost
    assert sum(missing) == np.isnan(rows["lag_s"]).sum() == 3 * RATE - summary["sent"] > 0
    assert summary["count"] > 0


def test_ctrl_c_keeps_the_samples_so_far(bed, target):
    url, arrivals = target
    # A shell's background job ignores SIGINT, and its children would inherit that.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    master, _ = start_swarm(bed, url, "--headless", "--duration", "60")
    signal.signal(signal.SIGINT, before)
    until(lambda: len(arrivals) > 20)
    master.process.send_signal(signal.SIGINT)
    summary, _ = results(bed, master, 0)
    assert 20 <= summary["count"] <= len(arrivals) <= summary["sent"] < 60 * RATE
    assert "was lost" not in master.log.read_text()


def test_a_dead_url_is_the_masters_error(bed):
    master, _ = start_swarm(bed, local_url(bed.free_port()), "--headless")
    assert master.process.wait(60) == 2
    assert re.search("on locust worker .* does not answer", master.log.read_text())
    assert not (bed.folder / "raw.csv").exists()


def test_the_web_ui_runs_one_test_after_another_and_names_no_files(bed, target):
    (url, arrivals), port = target, bed.free_port()
    master, _ = start_swarm(bed, url, "--web-host", "127.0.0.1", "--web-port", str(port))
    form = {"user_count": 3, "spawn_rate": 1, "host": url, "samples_csv": "other.csv"}
    with httpx.Client(base_url=local_url(port), trust_env=False) as ui:
        for test, jobs in enumerate([30, 20], 1):
            until(lambda test=test: master.log.read_text().count("reported as ready.") >= 2 * test)
            assert ui.post("/swarm", data={**form, "duration": jobs / RATE}).json()["success"]
            until(lambda jobs=jobs: f"all: {jobs} jobs" in master.log.read_text())
            until(lambda: ui.get("/stats/requests").json()["state"] == "stopped")
    assert len(arrivals) == 50
    assert [path.name for path in bed.folder.glob("*.csv")] == ["raw.csv"]
