"""Clients that leave, and what the worker runs for them anyway."""

import re

import httpx
import numpy as np
import pytest

from cardlb.errors import InputError
from cardlb_loadtest.generator import send_schedule
from cardlb_loadtest.habits import Habits
from cardlb_loadtest.job_log import JobLog, read_log
from cardlb_loadtest.schedule import Schedule
from cardlb_loadtest.summary import Outcomes, summarize


def test_a_client_announces_its_patience_and_then_closes_and_neither_that_nor_a_refusal_fails(
    raw_server, cardlb
):
    statuses, announced, closed = [200, 200, 503, 429, None], [], []

    def answer(connection, request):
        announced.append(re.search(rb"X-Job-Timeout: (\S+)", request)[1])
        if status := statuses.pop():
            connection.sendall(b"HTTP/1.0 %d X\r\n\r\n" % status)
        else:
            closed.append(connection.recv(1))

    result = cardlb("loadtest", raw_server(answer), "--jobs", 5, "--patience", 0.75, "--announce")
    assert result.returncode == 0, result.stderr
    assert (announced, closed) == ([b"0.75"] * 5, [b""])
    assert re.search(r"all +5 +40\.0% +40\.0% +20\.0%", result.stdout)
    assert "5 sent, 0 errors, 0 lost" in result.stdout


def test_each_target_has_its_own_habits_and_a_worker_logs_the_job_of_a_client_that_left(bed, raw_server):
    (worker,) = bed.start_workers(1, f"--log={bed.folder / 'ran'}")
    bed.wait_ready()
    requests = []

    def fail(connection, request):
        requests.append(request)
        connection.sendall(b"HTTP/1.0 500 X\r\n\r\n")

    schedule = Schedule(np.array([0.01, 0.1]), np.array([0.0, 1.0]), np.full(2, np.nan), workers=1)
    habits = [Habits(0.6, announce=True), Habits(30)]
    samples = send_schedule(schedule, [worker, raw_server(fail)], habits=habits)
    served, failed = (summarize(schedule, own) for own in samples)
    assert (served.outcomes, served.lost) == (Outcomes(2, in_time=0.5, refused=0, left=0.5), 0)
    assert (failed.errors, failed.failures) == (2, {"HTTP 500": 2})
    assert not any(b"X-Job-Timeout" in request for request in requests)
    httpx.get(worker, headers={"X-Job-Number": "none"})
    _, abandoned, _ = ran = read_log(bed.folder / "ran")
    assert [each.job for each in ran] == [0, 1, None]
    assert abandoned.service_s >= 1


@pytest.mark.parametrize(
    ("habits", "mend"),
    [
        (Habits(0), "--patience must be from"),
        (Habits(120), "below --timeout"),
        (Habits(announce=True), "add --patience"),
    ],
)
def test_habits_that_cannot_be_played_are_refused(habits, mend):
    with pytest.raises(InputError, match=mend):
        habits.check(timeout_s=120)


def test_a_log_that_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(InputError, match="--log"):
        JobLog(tmp_path / "missing" / "ran")
