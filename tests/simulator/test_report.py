"""The report's page, the `--report` flag, and the example in the manual."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from cardlb import recipe
from cardlb_simulator import Trace, Workload, report, simulate, simulation, tuning
from tests.programs import CHROMIUM, require

WORKLOAD = ["--workers", "2", "--sizes", "weibull:mean=1,scv=10", "--jobs", "20000", "--trials", "2"]
MARKUP = "<img src=x onerror=alert(1)>&amp;"


def test_a_browser_shows_the_results_and_fetches_nothing(cardlb, tmp_path):
    chromium = require(*CHROMIUM)
    trace, path = tmp_path / f"{MARKUP}.csv", tmp_path / "report.html"
    trace.write_text("\n".join(["<b>s", *map(str, np.random.default_rng(1).lognormal(0, 1.5, 500))]))
    flags = ["--workers", 2, "--trace", trace, "--size-column", 1, "--jobs", 500]
    document = json.loads(cardlb("simulate", *flags, "--report", path, "--json")[1])
    with sync_playwright() as playwright:
        page, fetched = playwright.chromium.launch(executable_path=chromium).new_page(), []
        page.on("request", lambda request: fetched.append(request.url))
        page.goto(path.as_uri())
        text = page.inner_text("body")
        means = [float(cell) for cell in page.locator("td:nth-child(2)").all_inner_texts()]
        assert page.locator("img, b, script").count() == 0
        assert [plot.bounding_box()["height"] > 200 for plot in page.locator("svg").all()] == [True] * 3
    assert fetched == [path.as_uri()]
    assert means[:-1] == pytest.approx([result["mean"] for result in document["results"]], rel=1e-3)
    assert "Against least-connections" in text  # which joins the table, last
    for words in (MARKUP, "<b>s", "Warning (card): too short", "size_cuts", "only for policies that assign"):
        assert words in text


def test_tune_says_which_thresholds_ran_at_other_loads(cardlb, tmp_path):
    assert cardlb("tune", *WORKLOAD, "--report", tmp_path / "tuned.html")[0] == 0
    page = (tmp_path / "tuned.html").read_text()
    assert "kept as listed below: card, tuned." in page
    assert "recipe for each load: card, recipe." in page


def test_fixed_thresholds_stay_and_recipes_follow_the_load():
    workload = Workload.poisson("weibull:scv=10", workers=2, load=0.85)
    (card,) = simulate(workload, ["card"], jobs=1000)
    rows = [report.Row("fixed", card, True), report.Row("recipe", card, False)]
    by_load = report.sweep(workload, rows, 1000, 1, 1, None)
    assert by_load[0.85] == [card, card]
    assert [result.params for result in by_load[0.5]] == [card.params, recipe("card", workload.sizes, 2, 0.5)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("workload", "jobs"),
    [
        (Workload.poisson("exponential", workers=2, load=1.5), 1000),
        (Workload.poisson("discrete:sizes=1", workers=50, load=0.1), 1),
        (Workload.poisson("discrete:sizes=0/1,weights=999/1", workers=1, load=0.5), 100),
        (Workload.from_trace(Trace(np.array([0.0, 2.0]), np.array([0.0, 9.0])), workers=2), None),
    ],
)
def test_odd_results_still_make_a_page(workload, jobs):
    rows = [report.Row(r.policy, r, False) for r in simulate(workload, ["card", "lwl"], jobs=jobs)]
    page = report.render("odd", [], workload, rows, jobs=jobs)
    assert page.count("<svg") == 3
    assert not re.search(r"\b(nan|inf)\b", page)


@pytest.mark.parametrize("command", ["simulate", "tune"])
@pytest.mark.parametrize("name", ["missing/report.html", "folder", "trace.csv", "trace.csv/report.html"])
def test_a_bad_path_is_refused_before_the_run(cardlb, monkeypatch, tmp_path, command, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "trace.csv").write_text("1\n")
    monkeypatch.delattr(simulation, "simulate")
    monkeypatch.delattr(tuning, "tune")
    code, out, error = cardlb(command, *WORKLOAD, "--report", tmp_path / name)
    assert (code, out, (tmp_path / "trace.csv").read_text()) == (2, "", "1\n")
    assert "--report" in error


def test_the_report_does_not_replace_the_tuned_file(cardlb, tmp_path):
    code, _, error = cardlb("tune", *WORKLOAD, "--out", tmp_path / "both", "--report", tmp_path / "both")
    assert (code, "another flag" in error) == (2, True)


def test_the_example_in_the_manual_runs(monkeypatch):
    monkeypatch.setattr(tuning, "_EFFORT", 10_000_000)
    manual = (Path(__file__).parents[2] / "docs" / "simulation.md").read_text()
    (example,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    names = {}
    exec(example, names)
    assert names["found"].tuned.mean < names["lwl"].mean
    assert names["result"].p99 <= 30
