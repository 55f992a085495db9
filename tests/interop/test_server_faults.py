"""Real servers raise, refuse early and close unannounced. The jobs that wait behind must not notice."""

import random
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from tests.interop.clients import TIMEOUT_S
from tests.interop.servers import ALL_SERVERS
from tests.interop.traffic import CORPUS, digest

JOBS, CLIENTS = 80, 6
STATUSES = {"none": 200, "raise": 500, "refuse": 413, "close": 200}
CASES = [(name, tls) for name, server in ALL_SERVERS.items() for tls in sorted({False, server.has_tls})]


@pytest.mark.parametrize("fault", ["raise", "refuse", "close"])
@pytest.mark.parametrize(("server", "tls"), CASES)
def test_a_fault_costs_no_other_job_and_none_runs_twice(deployment, server, tls, fault):
    url = deployment.cardlb_before(deployment.backend(server, tls), tls=False, slots=1)
    draw, record = random.Random(f"{server} {fault}"), deployment.folder / "jobs"
    record.write_text("")
    jobs = [
        (number, fault if number % 3 == 0 else "none", CORPUS[: int(2 ** draw.uniform(0, 16))])
        for number in range(JOBS)
    ]

    def send(number, fault, upload):
        reply = client.post(f"{url}/job?job={number}&fault={fault}&bytes=1000", content=upload)
        assert reply.status_code == STATUSES[fault], (number, fault, reply.text)
        if reply.is_success:
            assert (reply.headers["X-Upload-Digest"], reply.content) == (digest(upload), CORPUS[:1000])

    with httpx.Client(trust_env=False, timeout=TIMEOUT_S) as client, ThreadPoolExecutor(CLIENTS) as threads:
        list(threads.map(lambda job: send(*job), jobs))
    assert sorted(map(int, record.read_text().split())) == list(range(JOBS))
