import json
import re

import pytest

from cardlb_service.config.loader import load_config
from cardlb_service.forwarding.proxy import Proxy

WORKLOAD = ["--workers", "2", "--sizes", "weibull:mean=1,scv=10", "--jobs", "50000"]


def test_json_has_the_fields_of_the_contract(cardlb):
    code, out, _ = cardlb("simulate", *WORKLOAD, "--policy", "card", "--policy", "lwl", "--json")
    document = json.loads(out)
    card, lwl = document["results"]
    assert (code, document["format_version"], card["policy"]) == (0, 1, "card")
    assert document["lower_bound"] < card["mean"] < lwl["mean"]
    assert card.keys() >= {"ci95", "p50", "p99", "params", "by_size"}


def test_a_tuned_file_runs_unchanged_and_keeps_its_other_settings(cardlb, tmp_path):
    path = tmp_path / "cardlb.toml"
    path.write_text('# mine\nbackends = ["a", "b"]\n[limits]\nconnections = 9\n')
    tuned = json.loads(cardlb("tune", *WORKLOAD, "--policy", "dice", "--out", path, "--json")[1])["tuned"]
    assert json.loads(cardlb("simulate", *WORKLOAD, "--config", path, "--json")[1])["results"][0] == tuned
    proxy = Proxy(load_config(path))
    for backend in proxy.pool.backends:
        proxy.pool.backends.probe_passed(backend, back=True)
    assert (proxy.pool.dispatcher.thresholds.as_json(), proxy.connection_limit) == (tuned["params"], 9)
    assert path.read_text().startswith("# mine\n")


def test_out_keeps_the_guard_that_was_tuned_with(cardlb, tmp_path):
    cardlb("tune", *WORKLOAD, "--policy", "reserve", "--max-wait", 50, "--out", tmp_path / "out.toml")
    assert load_config(tmp_path / "out.toml").max_wait == 50


def test_huge_figures_keep_their_exponents(cardlb):
    _, out, _ = cardlb("simulate", *WORKLOAD, "--sizes", "weibull:mean=1e12,scv=10", "--policy", "all")
    assert "e+12" in out
    assert "…" not in out


def test_out_does_not_overwrite_a_trace(cardlb, tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("size\n1\n")
    code, _, error = cardlb("tune", *WORKLOAD, "--out", path)
    assert (code, path.read_text()) == (2, "size\n1\n")
    assert "another --out" in error


def test_the_table_names_the_warm_up_and_the_bound(cardlb):
    _, out, _ = cardlb("simulate", *WORKLOAD)
    assert "warm-up of 5,000" in out
    assert "Lower bound" in out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["simulate", "--workers", "2"], "either --sizes"),
        (["simulate", *WORKLOAD, "--policy", "best"], "unknown policy"),
        (["simulate", *WORKLOAD, "--load", "nan"], "--load must be"),
        (["simulate", *WORKLOAD, "--workers", "0"], "--workers must be"),
        (["simulate", *WORKLOAD, "--seed", "-1"], "--seed must be"),
        (["simulate", *WORKLOAD, "--size-column", "2"], "is for --trace"),
        (["tune", *WORKLOAD, "--trials", "0"], "--trials must be"),
        (["tune", *WORKLOAD, "--out", "/nowhere/x.toml"], "cannot write"),
        (["serve"], "no backends"),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(cardlb, words, cause):
    code, out, error = cardlb(*words)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert cause in error


def test_all_recommends_and_marks_where_the_bound_does_not_apply(cardlb):
    _, out, error = cardlb("tune", *WORKLOAD, "--policy", "all")
    assert "Recommended: reserve" in error
    assert "does not apply to policies that hold jobs: reserve, balanced, sjf, fcfs" in out


@pytest.mark.parametrize(("header", "unit"), [("tokens", "tags"), ("duration_ms", "seconds")])
def test_thresholds_from_a_trace_keep_its_unit(cardlb, tmp_path, header, unit):
    (tmp_path / "t.csv").write_text(f"{header}\n" + ("1\n" * 19 + "90\n") * 20)
    cardlb(
        "tune", "--workers=2", "--jobs=9000", "--trace", tmp_path / "t.csv", "--out", tmp_path / "out.toml"
    )
    assert load_config(tmp_path / "out.toml").params["card"].unit == unit


@pytest.mark.parametrize("policy", ["all", "sjf"])
def test_tune_says_what_its_result_does_to_the_tail(cardlb, policy):
    workload = ["--workers=2", "--load=0.9", "--sizes=weibull:scv=0.5", "--jobs=30000"]
    _, out, error = cardlb("tune", *workload, "--policy", policy)
    assert "p99.9" in out
    assert re.search(r"but costs the tail: .*p99 \d+% higher \(a loss\), p99.9 \d+% higher", error)
    assert len(re.findall(r"mean \d+% lower", error)) == 1
    assert ("Keep least-connections if the tail matters" in error) == (policy == "sjf")
    assert ("add it to --policy" in error) == (policy == "sjf")
