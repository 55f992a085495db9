"""Short runs of the comparisons on workers that run several jobs. They check the scripts, not the figures."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.programs import require

BENCHMARKS = Path(__file__).parents[2] / "benchmarks"


def run(script, flags, *more):
    require("haproxy")
    command = [sys.executable, BENCHMARKS / script, *flags.split(), *more]
    return subprocess.run(command, capture_output=True, text=True, timeout=180)


def test_one_slot_on_four_threads_is_reported_as_a_miss(tmp_path):
    result = run("concurrency.py", "--rows threads --seeds 1 --jobs 100 --slots 1 --out", tmp_path / "out")
    assert result.returncode == 1, result.stderr
    assert "Missed: threads: the mean is" in result.stdout
    assert "Seed 1: slots 1 / 1." in result.stdout
    (heat,) = json.loads((tmp_path / "out").read_text())["heats"]
    assert heat["scenario"]["load"] == pytest.approx(0.85 * 4)
    assert [summary["count"] for summary in heat["results"].values()] == [100, 100]


def test_compare_passes_the_kind_to_its_workers(tmp_path):
    flags = "--contenders haproxy-leastconn --seeds 1 --jobs 60 --workers 1 --load 2 --scv 1"
    result = run("compare.py", f"{flags} --at-once 2 --when-full 429 --out", tmp_path / "out")
    assert result.returncode == 0, result.stderr
    (heat,) = json.loads((tmp_path / "out").read_text())["heats"]
    assert heat["scenario"]["load"] == 4
    assert list(heat["results"]["haproxy-leastconn"]["failures"]) == ["HTTP 429"]


def test_real_completions_are_recorded_with_their_worker_and_size(tmp_path):
    flags = "--service llama --slots 4 --seeds 1 --rounds 1 --time-line"
    result = run("real_latency.py", flags, tmp_path / "out")
    assert result.returncode == 0, result.stderr
    (seed,) = json.loads((tmp_path / "out").read_text())
    (theirs,), (ours,) = seed["haproxy-leastconn"], seed["cardlb --slots 4"]
    assert [job["size"] for job in ours] == [job["size"] for job in theirs]
    assert len({job["worker"] for job in ours + theirs}) == 4
    assert all(job["due_s"] < job["began_s"] < job["answered_s"] for job in ours)
