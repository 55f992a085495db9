import asyncio
import re
import socket
import sys
import time

import httpx
import pytest

from cardlb_loadtest.job_line import JobLine
from cardlb_loadtest.shared_time import SharedTime
from cardlb_loadtest.testbed import local_url
from cardlb_loadtest.worker_kind import from_flags


def service_ms(reply):
    return float(re.fullmatch(r"wait;dur=[\d.]+, service;dur=([\d.]+)", reply.headers["Server-Timing"])[1])


@pytest.mark.parametrize("burn", [False, True])
async def test_jobs_run_one_at_a_time_in_order_of_arrival(burn):
    line, ended = JobLine(burn), []
    start_s, start_cpu_s = time.monotonic(), time.process_time()
    jobs = [line.submit(length_s) for length_s in (0.1, 0.02, 0)]
    for job in jobs:
        job.add_done_callback(ended.append)
    first, second, _ = await asyncio.gather(*jobs)
    assert ended == jobs
    assert time.monotonic() - start_s >= 0.12
    assert first.service_s >= 0.1
    assert second.service_s >= 0.02
    assert second.wait_s > 0
    assert (time.process_time() - start_cpu_s >= 0.12) == burn


async def test_a_worker_that_shares_its_time_lets_a_short_job_pass_and_slows_both():
    worker = SharedTime(from_flags(mode="share"))
    long, short = worker.submit(0.1), worker.submit(0.02)
    assert await next(asyncio.as_completed([long, short])) == short.result()
    assert short.result().service_s >= 0.039
    assert (await long).service_s >= 0.119


@pytest.mark.parametrize(("method", "path"), [("GET", "/"), ("POST", "/docs"), ("PURGE", "/a//b/?c")])
def test_any_request_is_a_job_of_its_true_size(worker_url, method, path):
    headers = {"X-True-Size": "0.02", "X-Job-Size": "3000"}
    reply = httpx.request(method, worker_url + path, headers=headers, content=bytes(200_000))
    assert service_ms(reply) >= 20


def test_the_tag_stands_in_for_the_true_size_and_speed_divides_it(bed):
    (url,) = bed.start_workers(1, "--speed", "0.1")
    bed.wait_ready()
    assert service_ms(httpx.get(url, headers={"X-Job-Size": "0.005"})) >= 50


@pytest.mark.parametrize("header", ["X-True-Size", "X-Job-Size"])
@pytest.mark.parametrize("value", ["big", "", "-1", "nan", "inf", "3601"])
def test_a_bad_size_is_refused_by_name(worker_url, header, value):
    reply = httpx.get(worker_url, headers={header: value})
    assert reply.status_code == 400
    assert header in reply.text


@pytest.mark.parametrize("mode", ["sleep", "burn"])
def test_a_busy_worker_answers_health_checks_and_ends_its_job_on_sigterm(bed, mode):
    port = bed.free_port()
    command = [sys.executable, "-m", "cardlb_cli", "worker", "--port", str(port), "--mode", mode]
    child = bed.start_server("worker", command, f"{local_url(port)}/healthz")
    bed.wait_ready()
    with httpx.Client() as client, socket.create_connection(("127.0.0.1", port)) as job:
        job.sendall(b"GET / HTTP/1.1\r\nHost: x\r\nX-Job-Size: 1\r\n\r\n")
        assert client.get(f"{local_url(port)}/healthz").status_code == 200
        with pytest.raises(BlockingIOError):
            job.recv(1, socket.MSG_DONTWAIT)
        child.process.terminate()
        assert job.recv(100).startswith(b"HTTP/1.1 200")
    assert child.process.wait(20) == 0


def test_a_taken_port_is_a_plain_message(worker_url, cardlb):
    result = cardlb("worker", "--port", worker_url.rpartition(":")[2])
    assert result.returncode == 2
    assert "--port" in result.stderr
