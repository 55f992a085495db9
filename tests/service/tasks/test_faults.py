"""Tasks that never end, workers that restart or fall silent, and submits that go wrong."""

import asyncio

import pytest

from tests.service.rig import dead_url, hang_up, reset, until
from tests.service.tasks.workers import (
    IN_SECONDS,
    add_worker,
    backend_views,
    end,
    http,
    let_pass,
    logged,
    offer,
    open_tasks,
    routes,
    start,
    submit,
)


async def test_a_task_that_is_never_seen_to_end_leaves_after_the_stated_time(rig, tmp_path, caplog):
    await start(rig, timeouts={"task": 100}, request_log=tmp_path / "log")
    await submit(rig, 10)
    await let_pass(rig, 50, step=10)
    later, client = await submit(rig, 10), await rig.submit("POST", "/job", body=b"{}")
    await let_pass(rig, 40, step=10)
    assert len(open_tasks(rig)) == 2
    await let_pass(rig, 10)
    assert open_tasks(rig) == [later]
    await let_pass(rig, 50)
    assert (await client.reply()).status == 200
    lines = await logged(tmp_path / "log", 2, task=True)
    assert [(line["error"], line["service"]) for line in lines] == [("task_timeout", None)] * 2
    assert caplog.text.count("check task.done and timeouts.task") == 1
    await rig.assert_ledger_is_zero()


async def test_the_tasks_of_a_backend_that_has_stopped_leave(rig, tmp_path):
    (worker,) = await start(rig, request_log=tmp_path / "log")
    for _ in range(3):
        await submit(rig, 1000)
    await worker.backend.kill()
    await until(lambda: not open_tasks(rig) or rig.skip(0.1))
    assert [line["error"] for line in await logged(tmp_path / "log", 3, task=True)] == ["task_lost"] * 3
    await worker.backend.start()
    await until(lambda: rig.seen(worker).healthy or rig.skip(0.1))
    task = await submit(rig, 1000)
    await rig.probe(worker.backend)
    assert open_tasks(rig) == [task]


async def test_after_a_restart_that_no_probe_met_one_404_clears_the_line(rig):
    (worker,) = await start(rig, health={"interval": 1e5})
    for size in (10, 1000, 1000):
        await submit(rig, size)
    await worker.backend.kill()
    worker.ends.clear()
    await worker.backend.start()
    await let_pass(rig, 10)
    await until(lambda: not open_tasks(rig))
    assert len(worker.own_polls) == 3


async def test_a_backend_whose_health_check_fails_keeps_its_tasks(rig):
    (worker,) = await start(rig)
    task = await submit(rig, 1000)
    worker.backend.health = http(503)
    await until(lambda: not rig.seen(worker).healthy or rig.skip(0.5))
    await let_pass(rig, 1)
    assert open_tasks(rig) == [task]


async def test_a_backend_that_is_silent_while_it_works_is_busy_and_its_answer_dates_the_end(rig, tmp_path):
    (worker,) = await start(rig, health={"timeout": 0.05}, request_log=tmp_path / "log")
    backend, task = worker.backend, await submit(rig, 100)

    async def when_free(request, writer):
        await backend.gate.wait()
        writer.write(http(200))

    backend.health = when_free
    backend.gate.clear()
    for _ in range(8):  # long enough for one poll to be given up, and the next to be waiting
        rig.skip(20)
        await asyncio.sleep(0.06)
        assert await backend_views(rig, "healthy", "tasks") == [(True, 1)]
    await until(lambda: rig.proxy._polls or rig.skip(1))
    assert len(rig.proxy._polls) == 1
    rig.skip(5)
    worker.finish(task)
    backend.gate.set()
    took = rig.clock() - next(iter(rig.proxy.pool.tasks)).ticket.started_at
    (line,) = await logged(tmp_path / "log", 1, task=True)
    assert line["service"] == pytest.approx(took, abs=2)


async def test_a_poll_that_is_hung_up_on_is_made_again_later(rig):
    (worker,) = await start(rig)
    task, answer = await submit(rig, 100), worker.backend.reply
    worker.backend.reply = hang_up
    await let_pass(rig, 100)
    assert open_tasks(rig) == [task]
    worker.backend.reply = answer
    worker.finish()
    await let_pass(rig, 100)
    assert open_tasks(rig) == []


@pytest.mark.parametrize("behind", [0, 1], ids=["first", "behind another"])
async def test_a_submit_that_fails_leaves_nothing(rig, behind):
    (worker,) = await start(rig)
    tasks = [await submit(rig, 1000) for _ in range(behind)]
    for reply in (http(422, {"id": "a"}), http(500, {"id": "b"}), http(200, b"<html>")):
        worker.acknowledge = lambda task, reply=reply: reply
        assert (await offer(rig, 1000)).status == int(reply.split()[1])
        assert (open_tasks(rig), rig.outstanding()) == (tasks, behind)
    worker.backend.reply = hang_up
    assert (await offer(rig, 1000)).refusal == (502, "backend_closed")
    assert (open_tasks(rig), rig.outstanding()) == (tasks, behind)


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_a_submit_that_is_refused_is_followed_where_it_is_taken(rig, policy):
    full, free = await start(rig, 2, policy=policy, retries={"statuses": [429]})
    full.backend.reply = http(429)
    for _ in range(2):
        task = await submit(rig, 1000)
        assert await backend_views(rig, "tasks", "jobs") == [(0, 0), (1, 1)]
        await end(rig, [free], task)
    assert rig.proxy.counts["retry"] > 0
    assert (await rig.state())["learning"]["jobs"] == 2


async def test_a_submit_that_cannot_connect_goes_elsewhere(rig):
    gone, left = await start(rig, 2, health={"interval": 1e5})
    await gone.backend.kill()
    tasks = [await submit(rig, 1000) for _ in range(2)]
    assert list(left.ends) == open_tasks(rig) == tasks
    assert await backend_views(rig, "jobs") == [(0,), (2,)]


async def test_a_submit_whose_id_has_come_is_never_sent_again(rig):
    worker = await add_worker(rig)
    await rig.start(worker, dead_url(), routes=routes(retry=True), **IN_SECONDS)

    async def cut_short(request, writer):
        writer.write(b'HTTP/1.1 202 \r\nContent-Length: 99\r\n\r\n{"id": "a"}\n')
        writer.close()

    worker.backend.reply = cut_short
    (await rig.connect()).send("POST", "/tasks", size=1000, body=b"{}")
    await until(lambda: open_tasks(rig) == ["a"])
    assert (len(worker.backend.requests), rig.outstanding()) == (1, 1)


async def test_a_repeat_that_the_worker_takes_for_the_first_counts_once(rig):
    workers = await start(rig)
    for _ in range(2):
        await submit(rig, 1000, id="a")
    assert (open_tasks(rig), rig.outstanding()) == (["a"], 1)
    await end(rig, workers, "a")
    await rig.assert_ledger_is_zero()


@pytest.mark.parametrize("leave", [reset, lambda writer: writer.close()], ids=["reset", "close"])
async def test_a_task_whose_client_left_before_the_reply_is_followed(rig, leave):
    (worker,) = await start(rig)
    worker.backend.gate.clear()
    client = await rig.submit("POST", "/tasks", size=100, body=b'{"id": "a", "takes": 50}')
    await until(lambda: worker.backend.requests)
    leave(client.writer)
    await asyncio.sleep(0.02)
    worker.backend.gate.set()
    await until(lambda: open_tasks(rig) == ["a"])
    await let_pass(rig, 100)
    await rig.assert_ledger_is_zero()


async def test_a_client_that_leaves_in_the_midst_of_its_submit_leaves_nothing(rig):
    (worker,) = await start(rig)
    client = (await rig.connect()).send("POST", "/tasks", "Content-Length: 99").write(b"{")
    await until(lambda: rig.proxy.exchanges)
    reset(client.writer)
    await rig.assert_ledger_is_zero()
    assert worker.ends == {}


async def test_a_deadline_and_timeouts_reply_apply_only_to_the_submit(rig):
    await start(rig, routes=routes(deadline=5), timeouts={"reply": 10})
    tasks = [await submit(rig, 1000, "X-Job-Timeout: 2") for _ in range(2)]
    await let_pass(rig, 20)
    assert open_tasks(rig) == tasks
    assert await backend_views(rig, "work") == [(pytest.approx(1980, abs=10),)]
