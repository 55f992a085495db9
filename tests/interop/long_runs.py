"""Minutes of tasks on two real servers, which the guides report. It runs only when it is named:

COMFYUI="python /srv/ComfyUI/main.py" pytest -s tests/interop/long_runs.py
"""

import json
import os
import random
import re
import runpy
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from io import BytesIO

import httpx
import pytest
from PIL import Image

from cardlb_loadtest.testbed import Testbed
from tests.guides.guide import Guide, wait_until_healthy, wait_until_idle
from tests.interop import scrapyd


@pytest.fixture
def bed(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with Testbed() as bed:
        yield bed


def run_with_log(page):
    (page.bed.folder / "cardlb.toml").write_text(f'request_log = "requests.jsonl"\n{page.blocks["toml"]}')
    page.run()
    wait_until_healthy(page.url("8081"))
    wait_until_idle(page.url("8081"))


def report(page, true_seconds):
    """`true_seconds` are by the workers' own clocks, in the order of the submits."""
    time.sleep(0.5)  # for the log's last line
    lines = map(json.loads, (page.bed.folder / "requests.jsonl").read_text().splitlines())
    _, *tasks = sorted((each for each in lines if each.get("task")), key=lambda each: each["time"])
    assert [each["error"] for each in tasks] == [None] * len(true_seconds)
    waited = sum(each["wait"] is None or each["wait"] > 0.05 for each in tasks)
    assert waited > len(tasks) / 4
    polls = re.search(
        r"^cardlb_task_polls_total\S* (\S+)", httpx.get(f"{page.url('8081')}/metrics").text, re.M
    )
    timed = [
        (each["service"], true) for each, true in zip(tasks, true_seconds, strict=True) if each["service"]
    ]
    predictor = httpx.get(f"{page.url('8081')}/v1/state").json()["learning"]["predictor"]
    print(
        f"\n{len(tasks)} tasks of {min(true_seconds):.2f} to {max(true_seconds):.2f} s; {waited} waited."
        f"\nOwn polls for a task: {float(polls[1]) / (len(tasks) + 1):.2f}"
        f"\n{len(timed)} were timed, with a median error of"
        f" {statistics.median(abs(seen - true) for seen, true in timed):.2f} s, or"
        f" {statistics.median(abs(seen / true - 1) for seen, true in timed if true):.0%}"
        f"\nSizes were predicted from {[field['name'] for field in predictor['fields']]}"
    )


def test_comfyui(bed):
    assert os.environ.get("COMFYUI"), "set COMFYUI to the command that starts it"
    page, draw = Guide(bed, "comfyui", "Set it up"), random.Random(1)
    (bed.folder / "render.py").write_text(page.blocks["python"])
    run_with_log(page)
    script, pictures = runpy.run_path(bed.folder / "render.py"), {}
    with script["comfy"] as comfy, ThreadPoolExecutor(64) as threads:
        for number in range(150):
            color, side = (number % 16 * 8, number // 16 * 8), draw.choice([1024] * 6 + [2048] * 3 + [6000])
            prompt_id, _ = script["submit"](script["square"](color[0] << 8 | color[1], side))
            pictures[prompt_id] = (0, *color), side, threads.submit(script["picture"], prompt_id)
            time.sleep(draw.expovariate(2.5))
        true_seconds = []
        for prompt_id, (color, side, picture) in pictures.items():
            image = Image.open(BytesIO(picture.result()))
            assert (image.getpixel((0, 0)), image.width) == (pytest.approx(color, abs=1), side)
            first, *_, last = comfy.get(f"/history/{prompt_id}").json()[prompt_id]["status"]["messages"]
            true_seconds.append((last[1]["timestamp"] - first[1]["timestamp"]) / 1000)
    wait_until_idle(page.url("8081"))
    report(page, true_seconds)


def test_scrapyd(bed):
    page, draw, ports = Guide(bed, "submit-and-poll", "With Scrapyd"), random.Random(1), ("9001", "9002")
    for port in ports:
        scrapyd.start(bed, page.ports[port], with_scrapy=True)
    bed.wait_ready()
    run_with_log(page)
    jobs = []
    for _ in range(60):
        crawl = {"project": "shop", "spider": "prices", "pages": draw.choice([1] * 6 + [100] * 3 + [500])}
        jobs.append(httpx.post(f"{page.url('8080')}/schedule.json", data=crawl, timeout=60).json()["jobid"])
        time.sleep(draw.expovariate(0.5))
    wait_until_idle(page.url("8081"))  # no client polls
    seconds = {
        job["id"]: datetime.fromisoformat(job["end_time"]) - datetime.fromisoformat(job["start_time"])
        for port in ports
        for job in httpx.get(f"{page.url(port)}/listjobs.json").json()["finished"]
    }
    report(page, [seconds[job].total_seconds() for job in jobs])
