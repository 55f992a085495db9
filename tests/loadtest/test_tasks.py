"""The test worker as a task server, and the clients that poll it."""

import asyncio
import json
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from cardlb.errors import InputError
from cardlb_loadtest import task_server
from cardlb_loadtest.client import Client
from cardlb_loadtest.generator import send_schedule
from cardlb_loadtest.habits import Habits
from cardlb_loadtest.intake import Intake
from cardlb_loadtest.job_line import Timing
from cardlb_loadtest.job_log import read_log
from cardlb_loadtest.polling import PollFailed, follow_task
from cardlb_loadtest.schedule import Schedule
from cardlb_loadtest.task_server import Tasks
from cardlb_loadtest.testbed import Testbed
from cardlb_loadtest.worker import create_app
from cardlb_loadtest.worker_kind import from_flags


@pytest.fixture(scope="module")
def server():
    with Testbed() as bed:
        (url,) = bed.start_workers(1, "--tasks", f"--log={bed.folder / 'ran'}")
        bed.wait_ready()
        yield SimpleNamespace(url=url, log=bed.folder / "ran")


def test_the_oldest_tasks_run_and_only_the_last_that_are_done_are_kept():
    tasks = Tasks(at_once=2, most_done=1)
    ids = [tasks.add() for _ in range(4)]

    def states():
        return [(tasks.describe(task) or {}).get("state") for task in ids]

    assert states() == ["running", "running", "queued", "queued"]
    tasks.end(ids[1], Timing(0, 1))
    assert states() == ["running", "done", "running", "queued"]
    tasks.end(ids[0], Timing(0, 2))
    assert states() == ["done", None, "running", "running"]
    assert Tasks(at_once=2).add() not in ids


async def test_a_task_is_answered_at_once_runs_in_its_turn_and_its_polls_are_counted(server):
    async with httpx.AsyncClient(base_url=server.url, trust_env=False) as client, asyncio.timeout(30):
        before = (await client.get("/stats")).json()
        replies = [
            await client.post("/tasks", headers={"X-True-Size": size}, json={}) for size in ("0.7", "0.05")
        ]
        assert [reply.status_code for reply in replies] == [202, 202]
        first, second = (f"/tasks/{reply.json()['id']}" for reply in replies)
        assert [(await client.get(task)).json()["state"] for task in (first, second)] == ["running", "queued"]
        assert (await client.get("/tasks/other", headers={"User-Agent": "cardlb/1"})).status_code == 404
        while (await client.get("/stats")).json()["open"]:
            await asyncio.sleep(0.05)
        done, after = (await client.get(second)).json(), (await client.get("/stats")).json()
    assert (done["state"], 0 < done["wait_s"] < 0.7, done["service_s"] >= 0.05) == ("done", True, True)
    counts = {name: count - before[name] for name, count in after.items()}
    assert counts == {"submitted": 2, "client_polls": 3, "proxy_polls": 1, "open": 0}


async def test_a_task_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(task_server, "MAX_OPEN", 2)
    transport = httpx.ASGITransport(create_app(Intake(from_flags()), "task"))
    async with httpx.AsyncClient(transport=transport, headers={"X-True-Size": "30"}) as client:
        assert [(await client.post("http://worker/tasks")).status_code for _ in range(3)] == [202, 202, 429]


def test_the_time_of_a_task_is_the_workers_own_and_not_that_of_the_poll(server, cardlb, tmp_path):
    server.log.write_text("")
    flags = "--poll 1 --workers 1 --jobs 10 --sizes exponential:mean=0.01 --csv raw.csv --json"
    result = cardlb("loadtest", f"{server.url}/tasks", *flags.split())
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout)["results"][0]["count"] == 10
    rows = np.genfromtxt(tmp_path / "raw.csv", delimiter=",", names=True)
    submits_s = [rows["response_s"][ran.job] - ran.wait_s - ran.service_s for ran in read_log(server.log)]
    assert (len(submits_s), min(submits_s) > 0, max(submits_s) < 1) == (10, True, True)


def test_late_polls_follow_the_last_submit_and_one_that_finds_no_task_fails_its_job(raw_server):
    lines = []

    def answer(connection, request):
        lines.append(request.partition(b" HTTP")[0])
        connection.sendall(b'HTTP/1.0 %d X\r\n\r\n{"id": "a/b c"}' % (202 if b"POST" in request else 404))

    schedule = Schedule(np.array([0.0, 0.3]), np.zeros(2), np.zeros(2), workers=1)
    habits = [Habits(poll_s=0.01, polls_late=True)]
    (samples,) = send_schedule(schedule, [f"{raw_server(answer)}/submit"], method="POST", habits=habits)
    assert sorted(lines) == [b"GET /tasks/a%2Fb%20c"] * 2 + [b"POST /submit"] * 2
    assert samples.response_s[0] >= 0.3
    assert samples.failures == {"HTTP 404 to a poll": 2}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"done", "names no task"),
        (b"[1]", "names no task"),
        (b'{"id": "a", "state": "done"}', "not a test worker's"),
    ],
)
def test_another_kind_of_server_is_named_as_the_cause(raw_server, body, cause):
    client = Client(raw_server(lambda connection, _: connection.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + body)))
    with pytest.raises(PollFailed, match=cause):
        follow_task(client, client.send(""), "", 0, 0)


@pytest.mark.parametrize("habits", [Habits(poll_s=0), Habits(poll_s=120), Habits(1, poll_s=1)])
def test_polls_that_cannot_be_played_are_refused(habits):
    with pytest.raises(InputError, match="--poll"):
        habits.check(timeout_s=120)
