import json
import shlex

import pytest

from cardlb import InputError
from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config
from cardlb_simulator import read_trace

RUN = ["--workers=2", "--jobs=2000", "--trials=2"]
SIZES = [*RUN, "--sizes=weibull:mean=1,scv=10"]
CONFIG = '[pools.big]\nbackends = ["10.0.0.1", "10.0.0.2"]\n[[routes]]\npool = "big"\n'


def write_log(path, *jobs):
    lines = [
        {"format_version": 1, "time": 1.7e9 + n, "wait": 0, "service": size}
        | ({"pool": pool} if pool else {})
        for n, (pool, size) in enumerate(jobs)
    ]
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def test_a_pool_is_picked_though_it_first_appears_late(tmp_path):
    log = write_log(tmp_path / "log", *[(None, 1)] * 1500, ("big", 5), ("default", 2), ("big", 6))
    assert read_trace(log, pool="big").sizes.tolist() == [5, 6]
    assert read_trace(log, pool="big").arrivals.tolist() == [0, 2]
    assert read_trace(log, pool="default").sizes.sum() == 1502
    with pytest.raises(InputError, match=r"'big' \(2\), 'default' \(1,501\): choose one with --pool"):
        read_trace(log)


def test_a_log_that_another_tool_rewrote_keeps_its_pace(tmp_path):
    lines = [
        {"format_version": 1.0, "time": 1.7e12 + 500 * n, "wait": 0, "service": 1, "pool": "big"}
        for n in range(3)
    ]
    (tmp_path / "log").write_text("\n".join(map(json.dumps, lines)))
    assert read_trace(tmp_path / "log", pool="big").arrivals.tolist() == pytest.approx([0, 0.5, 1], abs=1e-5)


def test_requests_that_are_no_jobs_force_no_choice(tmp_path):
    log = write_log(tmp_path / "log", ("big", 5), ("default", None), ("big", 6))
    assert read_trace(log).sizes.tolist() == [5, 6]


@pytest.mark.parametrize("text", ["size,pool\n1,a\n2,b\n", '{"size":1,"pool":"a"}\n{"size":2,"pool":"b"}\n'])
def test_a_column_named_pool_means_nothing_in_other_formats(tmp_path, text):
    (tmp_path / "t").write_text(text)
    assert read_trace(tmp_path / "t").sizes.tolist() == [1, 2]
    with pytest.raises(InputError, match="only from cardlb's request log"):
        read_trace(tmp_path / "t", pool="a")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["simulate", *RUN, "--trace=log"], "choose one with --pool"),
        (["tune", *RUN, "--trace=log", "--pool=bug"], "only of 'big' (1), 'default' (1)"),
        (["loadtest", "http://127.0.0.1:0", "--trace=log", "--pool=bug"], "only of 'big'"),
        (["loadtest", "http://127.0.0.1:0", "--pool=big"], "add --trace"),
        (["simulate", *SIZES, "--pool=big"], "add --config"),
        (["simulate", *SIZES, "--pool=bug", "--config=c.toml"], "one of default, big"),
        (["tune", *SIZES, "--pool=a b", "--out=c.toml"], "cannot name a pool"),
    ],
)
def test_a_mistake_exits_with_2_and_one_message(cardlb, tmp_path, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    write_log(tmp_path / "log", ("big", 5), ("default", 1))
    (tmp_path / "c.toml").write_text(CONFIG)
    code, out, error = cardlb(*words)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert cause in error


def test_a_tuned_pool_is_simulated_and_served_as_written(cardlb, tmp_path):
    path = tmp_path / "my pools.toml"
    path.write_text(CONFIG)
    words = [*SIZES, "--pool=big", "--json"]
    _, out, error = cardlb("tune", *words, "--policy=reserve", "--max-wait=5", "--out", path)
    assert (
        json.loads(cardlb("simulate", *words, "--config", path)[1])["results"][0] == json.loads(out)["tuned"]
    )
    assert f"Use it with: cardlb serve --config {shlex.quote(str(path))}\n" in error
    config = check_servable(load_config(path))
    assert (config.policy, config.params, config.max_wait) == ("card", {}, None)


@pytest.mark.parametrize(
    ("pool", "workers", "advice"),
    [
        ("new", 2, 'Add its backends and a [[routes]] table with pool = "new"'),
        ("big", 3, "cannot be served yet: pool big"),
        ("default", 2, "--backend URL"),
    ],
)
def test_tune_tells_what_serving_still_needs(cardlb, tmp_path, pool, workers, advice):
    (tmp_path / "c.toml").write_text(CONFIG)
    (tmp_path / "t.csv").write_text("duration_s\n" + ("1\n" * 19 + "90\n") * 20)
    words = [*RUN, f"--workers={workers}", "--load=0.5", f"--pool={pool}", f"--trace={tmp_path / 't.csv'}"]
    code, _, error = cardlb("tune", *words, "--out", tmp_path / "c.toml")
    assert code == 0
    assert advice in error
