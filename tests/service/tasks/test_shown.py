"""Tasks on the page, in the metrics and in the request log."""

import pytest
from playwright.async_api import expect

from cardlb_simulator import read_trace
from tests.service.admin.test_api import scrape
from tests.service.tasks.workers import (
    end,
    home,
    let_pass,
    logged,
    play,
    poll,
    start,
    submit,
)


async def two_in_a_row(rig, **settings):
    """Tasks of 20 s, so that the second waits for as long."""
    workers = await start(rig, **settings)
    tasks = [await submit(rig, 20, f"X-Request-Id: {name}") for name in "ab"]
    for task in tasks:
        rig.clock.offset += 19.5
        await poll(rig, task)
        rig.clock.offset += 0.5
        await end(rig, workers, task)
    return workers


async def test_the_log_has_a_line_for_the_submit_and_one_for_the_task(rig, tmp_path):
    (worker,) = await two_in_a_row(rig, request_log=tmp_path / "log")
    first, second = await logged(tmp_path / "log", 2, task=True)
    times = [line[name] for line in (first, second) for name in ("wait", "service", "response")]
    assert times == pytest.approx([0, 20, 20, 20, 20, 40], abs=2)
    submitted, ended = await logged(tmp_path / "log", 2, request_id="b")
    assert (submitted["service"], "task" in submitted, ended) == (None, False, second)
    for name in ("method", "path", "status", "backend", "tag", "error"):
        assert submitted[name] == ended[name]
    assert (ended["time"], ended["backend"]) == (pytest.approx(submitted["time"], abs=45), worker.url)


async def test_the_metrics_have_the_real_times_and_count_no_task_as_a_request(rig):
    (worker,) = await two_in_a_row(rig)
    found = await scrape(rig)
    sums = [found[f"cardlb_{name}_seconds_sum", "10-100s"] for name in ("wait", "service", "response")]
    assert sums == pytest.approx([20, 40, 60], abs=3)
    assert sum(value for key, value in found.items() if key[0] == "cardlb_service_seconds_count") == 2
    assert (found["cardlb_requests_total", "202"], found["cardlb_requests_total", "200"]) == (2, 4)
    await submit(rig, 20)
    await let_pass(rig, 20)
    found = await scrape(rig)
    assert found["cardlb_backend_open_tasks", worker.url] == 1
    assert found["cardlb_task_polls_total",] == len(worker.own_polls) > 0
    await let_pass(rig, 3600)
    assert (await scrape(rig))["cardlb_errors_total", "task_timeout"] == 1


async def test_the_tuner_reads_each_task_once(rig, tmp_path):
    path = tmp_path / "requests.jsonl"
    (worker, _) = await start(rig, 2, request_log=path)
    await play(rig, 6, [{"takes": size, "size": size} for size in [2, 4, 12] * 10], step=0.5)
    await let_pass(rig, 60, step=1)
    for task in worker.ends:
        await poll(rig, task)
    await logged(path, len(worker.ends), method="GET")
    await logged(path, 30, task=True)
    trace = read_trace(path)
    assert (len(trace.sizes), trace.sizes.mean()) == (30, pytest.approx(6, rel=0.3))


async def test_a_task_whose_end_was_seen_minutes_late_is_among_the_recent_requests(rig):
    (worker,) = await start(rig)
    await submit(rig, 1000)
    await let_pass(rig, 1000)
    worker.finish()
    await rig.ask("GET", "/tasks/other")
    rig.proxy.flush()
    rig.clock.offset += 700
    await rig.ask("GET", "/tasks/other")
    await let_pass(rig, 0)
    rig.skip(0)
    traffic = (await rig.admin.get("/v1/live")).json()["traffic"]
    assert (traffic["requests"], traffic["rate"]) == (1, 0.1)
    assert 1000 < traffic["mean"] < 1500


async def test_the_page_draws_tasks_in_their_lines_and_a_drain_until_they_end(rig, page):
    workers = await start(rig, 2, policy="balanced")
    tasks = [await submit(rig, size) for size in (200, 5000, 200, 200)]
    await page.goto(rig.server.admin.url)
    await expect(page.locator(".lane .block")).to_have_count(4)
    await expect(page.locator(".lane .block.running")).to_have_count(2)
    await expect(page.locator("#held")).to_contain_text("empty")

    worker = home(workers, tasks[0])
    await page.get_by_role("button", name=f"Drain 127.0.0.1:{worker.backend.port}").click()
    await expect(page.locator("#backends .badge.warn")).to_have_text("Draining")
    await expect(page.locator("#held")).to_contain_text("empty")

    for task in list(worker.ends):
        rig.clock.offset += 200
        await poll(rig, task)
        await end(rig, workers, task)
    await expect(page.locator("#backends .badge.warn")).to_have_text("Drained")
    await expect(page.locator("#times-note")).to_contain_text("1 request ")
    cells = await page.locator("#times td").all_inner_texts()
    wait, response = (float(cells[place].removesuffix(" s")) for place in (-4, -2))
    assert (wait, response) == pytest.approx((400, 600), abs=30)  # only the third ended in the last minute
