"""The proxy's own polls: when they are sent, and what they carry."""

import json
import logging
from urllib.parse import unquote

import pytest

from tests.service.rig import until
from tests.service.tasks.workers import (
    KEY,
    end,
    let_pass,
    logged,
    offer,
    open_tasks,
    poll,
    start,
    submit,
)

AWKWARD_IDS = {
    "a/b": "a%2Fb",
    "/a/b": "%2Fa%2Fb",
    "../../admin": "..%2F..%2Fadmin",
    "a.b..": "a.b..",
    " a b ": "%20a%20b%20",
    "a HTTP/1.1\r\nX-Other: 1\r\n\r\n": "a%20HTTP%2F1.1%0D%0AX-Other%3A%201%0D%0A%0D%0A",
    "a?b=c#d": "a%3Fb%3Dc%23d",
    "a%2Fb+c": "a%252Fb%2Bc",
    "a\\b;c\0": "a%5Cb%3Bc%00",
    "{id}%s": "%7Bid%7D%25s",
    "größe-图": "gr%C3%B6%C3%9Fe-%E5%9B%BE",
    0: "0",
    -1.5: "-1.5",
    2**70: str(2**70),
    "x" * 1024: "x" * 1024,
}


async def test_an_id_stays_text_in_the_path(rig):
    (worker,) = await start(rig)
    for given, escaped in AWKWARD_IDS.items():
        task = await submit(rig, 100, id=given)
        await let_pass(rig, 100)
        assert (worker.own_polls.pop().head.target.decode(), unquote(escaped)) == (f"/tasks/{escaped}", task)
        assert open_tasks(rig) == [task]
        worker.finish()
        await let_pass(rig, 100)
        assert (len(worker.own_polls), open_tasks(rig)) == (1, [])
        worker.own_polls.clear()
    assert len(worker.backend.requests) == 3 * len(AWKWARD_IDS)


async def test_a_clients_poll_for_an_awkward_id_is_recognised(rig):
    workers = await start(rig)
    for given in ("a/b", " a b ", "a?b=c#d", "a%2Fb+c", "größe-图", 0):
        await end(rig, workers, await submit(rig, 1000, id=given))
        assert open_tasks(rig) == []


async def test_a_submit_with_no_usable_id_is_not_followed(rig):
    (worker,) = await start(rig)
    for given in ("", ".", "..", "x" * 1025, None, ["a"], {"a": 1}):
        reply = await offer(rig, 100, id=given)
        assert (reply.status, json.loads(reply.body)) == (202, {"id": given})
        await rig.assert_ledger_is_zero()
    await let_pass(rig, 200)
    assert worker.own_polls == []


async def test_only_the_running_task_is_polled_near_its_end_and_then_ever_less_often(rig):
    (worker,) = await start(rig, timeouts={"task": 1e6})
    running, _ = await submit(rig, 100), await submit(rig, 1)
    await let_pass(rig, 20, step=2)
    assert worker.own_polls == []
    await let_pass(rig, 80, step=2)
    assert 1 <= len(worker.own_polls) <= 3
    await let_pass(rig, 9900, step=100)
    assert 8 <= len(worker.own_polls) <= 20
    assert {each.head.target.decode() for each in worker.own_polls} == {f"/tasks/{running}"}


async def test_a_client_that_polls_spares_us_ours(rig):
    (worker,) = await start(rig)
    task = await submit(rig, 100)
    for _ in range(40):
        await let_pass(rig, 5)
        await poll(rig, task)
    assert (worker.own_polls, open_tasks(rig)) == ([], [task])


async def test_a_poll_has_the_submits_fields_less_those_about_its_body(rig):
    (worker,) = await start(rig)
    kept = [KEY, "Cookie: a=b", "X-Own-Token: c", "Host: tenant.test"]
    dropped = [
        "Content-Type: application/json",
        "Idempotency-Key: d",
        "If-None-Match: *",
        "Accept-Encoding: br",
    ]
    await rig.ask("POST", "/tasks?key=e", *kept, *dropped, "User-Agent: curl", size=100, body=b"{}")
    await let_pass(rig, 100)
    (own,) = worker.own_polls
    assert (own.head.method, own.body, b"?" in own.head.target) == (b"GET", b"", False)
    for name, value in (field.split(": ") for field in kept):
        assert own.all(name) == [value]
    for name in ("Content-Length", "X-Job-Size", *(field.partition(":")[0] for field in dropped)):
        assert own.get(name) is None
    assert (len(own.all("User-Agent")), own.get("X-Forwarded-For")) == (1, "127.0.0.1")


async def test_each_task_is_polled_with_its_own_credentials(rig):
    (worker,) = await start(rig, slots=3)
    for name in "ab":
        await submit(rig, 100, f"Authorization: {name}", id=name)
    await submit(rig, 100, "Authorization: " + "c" * 17_000, id="c")
    await let_pass(rig, 100)
    sent = {each.head.target: each.get("Authorization") for each in worker.own_polls}
    assert sent == {b"/tasks/a": "a", b"/tasks/b": "b", b"/tasks/c": None}


async def test_credentials_show_nowhere(rig, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "cardlb")
    log, state = tmp_path / "requests.jsonl", tmp_path / "state"
    learning = {"tune": False, "state_file": state}
    (worker,) = await start(rig, request_log=log, learning=learning, tenant="header:Authorization")
    worker.key = KEY
    await submit(rig, 100, KEY, takes=50)
    await submit(rig, 100, KEY)
    await let_pass(rig, 200, step=20)
    worker.key = "Authorization: another"
    await let_pass(rig, 400, step=20)
    assert (caplog.text.count("does not accept the credentials"), len(open_tasks(rig))) == (1, 1)
    await logged(log, 1, task=True)
    await until(state.exists)
    shown = [(await rig.admin.get(path)).text for path in ("/v1/state", "/v1/live", "/metrics")]
    for text in (*shown, caplog.text, log.read_text(), repr(list(rig.proxy.pool.tasks))):
        assert "hunter2" not in text
    assert b"hunter2" not in state.read_bytes()


@pytest.mark.parametrize("host_header", ["client", "backend"])
async def test_a_poll_has_the_host_that_the_submit_had(rig, host_header):
    (worker,) = await start(rig, host_header=host_header)
    await submit(rig, 100)
    await let_pass(rig, 100)
    assert worker.own_polls[0].all("Host") == worker.backend.requests[0].all("Host")
