"""`simulate` and `tune` for workers that run several jobs at once."""

import json

import numpy as np
import pytest

from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config
from cardlb_service.config.settings import PoolSettings
from cardlb_simulator import Workload, simulate, workers_needed

WORKLOAD = ["--workers", 2, "--sizes", "weibull:mean=1,scv=3", "--jobs", 20_000, "--trials", 2]
BATCHING = ["--at-once", 32, "--slowdown", 0.2]


@pytest.fixture
def simulated(cardlb):
    def run(*flags):
        document = json.loads(cardlb("simulate", *WORKLOAD, *flags, "--json")[1])
        return document, *document["results"]

    return run


@pytest.fixture
def config(tmp_path):
    path = tmp_path / "cardlb.toml"
    path.write_text('backends = ["a", "b"]\n')
    return path


@pytest.mark.parametrize(
    ("flags", "kind", "slots"),
    [
        (["--at-once", 4], (4, 1, 0), 4),
        (["--cores", 2], (10_000, 2, 1), 2),
        (["--slowdown", 1, "--noise", 10], (10_000, 1, 1), 64),  # such tags give no order worth holding for
        (["--slowdown", 0.2, "--max-slots", 40], (10_000, 1, 0.2), 40),
        (["--slots", 3], (1, 1, 0), 3),
    ],
)
def test_the_flags_describe_the_workers_and_auto_finds_their_slots(simulated, flags, kind, slots):
    document, result = simulated(*flags, "--policy", "sjf")
    assert tuple(document["workload"][name] for name in ("at_once", "cores", "slowdown")) == kind
    assert (result["slots"], document["lower_bound"]) == (slots, None)


def test_the_load_is_a_share_of_the_best_that_the_workers_can_do():
    (result,) = simulate(
        Workload.poisson("weibull:scv=2", workers=1, load=0.5, cores=1), "random", jobs=30_000
    )
    assert result.mean == pytest.approx(2, rel=0.03)  # M/G/1-PS
    threads = Workload.poisson("exponential:mean=1", workers=1, load=0.5, at_once=2)
    assert simulate(threads, "random", jobs=30_000)[0].mean == pytest.approx(4 / 3, rel=0.03)  # M/M/2


def test_the_papers_workers_give_the_same_under_auto(simulated):
    assert simulated("--at-once", 1, "--slots", "auto") == simulated()


def test_least_connections_is_not_held_to_the_slots(cardlb, simulated):
    policies = ["--policy", "least-connections,sjf"]
    _, usual, held = simulated(*BATCHING, "--slots", 2, *policies)
    assert usual == simulated(*BATCHING, *policies)[1]
    assert (usual["stable"], held["stable"]) == (True, False)
    _, out, err = cardlb("simulate", *WORKLOAD, *BATCHING, "--slots", 2, *policies)
    assert "send every job at once" in err and "can do only 47% of the work" in err
    assert "Slots for each worker: 2 under sjf." in out and "bound" not in out


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--slots", "many"], "--slots must be auto or"),
        (["--slots", 0], "--slots must be auto or"),
        (["--at-once", 0], "--at-once must be"),
        (["--slowdown", "nan"], "--slowdown must be"),
        (["--max-slots", 0], "--max-slots must be"),
        (["--slots", 2, "--max-slots", 8], "--max-slots is for --slots auto"),
        (["--cores", 1, "--workers", 5000], "lower --workers or --max-slots"),
    ],
)
def test_a_bad_flag_is_named(cardlb, flags, cause):
    code, _, err = cardlb("simulate", *WORKLOAD, *flags)
    assert code == 2 and cause in err


@pytest.mark.parametrize(
    ("flags", "policy", "slots", "pins"),
    [
        ([], "balanced", "auto", True),
        (["--policy", "card"], "card", "auto", False),
        (["--policy", "card", "--slots", 4], "card", 4, True),
        (["--policy", "sjf,fcfs", "--slots", 1], "least-connections", "auto", False),
    ],
)
def test_a_tuned_config_has_its_slots_and_can_be_served(
    cardlb, simulated, config, flags, policy, slots, pins
):
    assert cardlb("tune", *WORKLOAD, "--at-once", 4, *flags, "--out", config)[0] == 0
    settings = check_servable(load_config(config))
    assert (settings.policy, settings.slots, bool(settings.params)) == (policy, slots, pins)
    assert simulated("--at-once", 4, "--config", config, "--policy", "lwl")[1]["slots"] == 4


def test_auto_is_not_written_where_the_proxy_would_refuse_it(cardlb, config):
    cardlb("tune", *WORKLOAD, "--at-once", 4, "--load", 0.1, "--policy", "round-robin", "--out", config)
    assert check_servable(load_config(config)).slots == PoolSettings().max_slots
    config.write_text('backends = ["a", "b"]\nqueue = "worker"\n')
    cardlb("tune", *WORKLOAD, "--at-once", 4, "--policy", "lwl", "--out", config)
    assert check_servable(load_config(config)).slots == 4


@pytest.mark.parametrize(("flags", "most"), [([], 5), (["--max-slots", 64], 64)])
def test_only_the_flag_changes_the_max_slots_of_a_config(cardlb, config, flags, most):
    config.write_text('backends = ["a", "b"]\nmax_slots = 5\n')
    out = cardlb("tune", *WORKLOAD, "--cores", 1, "--policy", "lwl", *flags, "--out", config, "--json")[1]
    assert json.loads(out)["tuned"]["slots"] == load_config(config).max_slots == most


def test_what_loses_to_least_connections_is_neither_recommended_nor_written(cardlb, config):
    config.write_text(before := 'backends = ["a", "b"]\npolicy = "fcfs"\n')
    _, _, err = cardlb("tune", *WORKLOAD, *BATCHING, "--slots", 2, "--policy", "sjf", "--out", config)
    assert "Keep least-connections" in err and "try other --slots" in err
    cardlb(
        "tune", *WORKLOAD, *BATCHING, "--slots", 2, "--policy", "sjf", "--out", config.with_name("new.toml")
    )
    assert (config.read_text(), config.with_name("new.toml").exists()) == (before, False)


def test_the_report_has_the_slots_in_its_command_and_no_bound(cardlb, tmp_path):
    page = tmp_path / "report.html"
    cardlb("simulate", *WORKLOAD, "--cores", 1, "--max-slots", 9, "--policy", "sjf", "--report", page)
    text = page.read_text()
    assert "--policy sjf --slots auto --max-slots 9" in text and "send every job at once" in text
    assert "bound" not in text


def test_a_trace_keeps_its_pace_and_is_said_to_include_the_slowing(cardlb, tmp_path):
    path = tmp_path / "trace.csv"
    path.write_text("time,seconds\n" + "".join(f"{second},2\n" for second in range(1001)))
    document = json.loads(cardlb("simulate", "--workers", 2, "--cores", 2, "--trace", path, "--json")[1])
    assert document["workload"]["load"] == pytest.approx(0.5, abs=0.001)
    assert any("counted twice" in sentence for sentence in document["notes"])


def test_recorded_requests_run_on_such_workers(cardlb, tmp_path):
    path, kinds = tmp_path / "requests.jsonl", np.random.default_rng(1).random(600) < 0.2
    rows = [{"method": "GET", "target": f"/{slow}", "seconds": 0.04 if slow else 0.002} for slow in kinds]
    path.write_text("\n".join(map(json.dumps, rows)))
    flags = ["--workers", 2, "--at-once", 2, "--trials", 1, "--policy", "least-connections,sjf", "--json"]
    usual, held = json.loads(cardlb("simulate", "--requests", path, *flags)[1])["results"]
    assert held["slots"] == 2 and held["mean"] < 0.8 * usual["mean"]


def test_the_workers_needed_are_backends():
    workload = Workload.poisson("exponential:mean=1", workers=2, load=0.9, at_once=32, slowdown=0.2)
    assert workload.max_slots == PoolSettings().max_slots
    assert workers_needed(workload, "random", 1.55)[0] == 5  # a job takes 1 / (1 − 0.2 × 8 / 5) = 1.47
