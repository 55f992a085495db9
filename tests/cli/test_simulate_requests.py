"""`simulate` and `tune` on recorded requests."""

import json
import random

import pytest

from cardlb_service.config.loader import load_config

POOL = ["--workers", 2, "--load", 0.85, "--trials", 1]
STEERING = "pages\x1b[2J"


@pytest.fixture
def record(tmp_path):
    """Writes requests in which one field, of two, tells the time."""

    def write(jobs, field="pages", timed=True):
        rng, path = random.Random(1), tmp_path / "requests.jsonl"
        with path.open("w") as file:
            for _ in range(jobs):
                pages = round(10 ** rng.uniform(0, 2.5))
                body = json.dumps({field: pages, "tray": rng.randrange(4)})
                line = {
                    "method": "POST",
                    "target": "/print",
                    "content_type": "application/json",
                    "body": body,
                }
                print(json.dumps(line | ({"seconds": pages / 10} if timed else {})), file=file)
        return path

    return write


def test_simulate_learns_sizes_and_counts_the_time_to_learn(cardlb, record):
    code, out, _ = cardlb(
        "simulate", *POOL, "--requests", record(400), "--policy", "fcfs", "--policy", "sjf", "--json"
    )
    document = json.loads(out)
    (fcfs, sjf), (tagged,), prediction = document["results"], document["exact_tags"], document["prediction"]
    assert (code, document["requests"], document["warmup_jobs"], sjf["jobs"]) == (0, 400, 0, 400)
    assert tagged["mean"] < sjf["mean"] < 0.8 * fcfs["mean"]
    assert 1 < prediction["in_use_from"] < 150
    assert prediction["correlation"] > 0.8
    assert prediction["fields"][0]["name"] == "json:pages"


def test_a_fields_name_cannot_steer_the_terminal(cardlb, record):
    _, out, _ = cardlb("simulate", *POOL, "--requests", record(150, STEERING), "--policy", "sjf")
    assert "Fields that predict time: " in out
    assert "\x1b" not in out


def test_too_few_requests_to_learn_from_are_said_to_be(cardlb, record):
    code, out, _ = cardlb("simulate", *POOL, "--requests", record(100), "--jobs", 10, "--policy", "sjf")
    assert code == 0
    assert "1 × 10 requests" in out
    assert "never came into use" in out


def test_tune_writes_the_best_policy_and_pins_no_thresholds(cardlb, record, tmp_path):
    path = tmp_path / "cardlb.toml"
    path.write_text('# mine\nbackends = ["a", "b"]\n')
    code, out, _ = cardlb(
        "tune",
        *POOL,
        "--requests",
        record(200),
        "--policy",
        "sjf",
        "--max-wait",
        500,
        "--out",
        path,
        "--json",
    )
    document, config = json.loads(out), load_config(path)
    assert (code, config.policy, config.max_wait, config.params) == (0, "sjf", 500, {})
    assert document["tuned"]["mean"] < document["results"][0]["mean"]
    assert "--policy sjf --max-wait 500" in document["command"]
    assert path.read_text().startswith("# mine\n")


def test_tune_keeps_least_connections_if_nothing_beats_it(cardlb, record):
    _, out, _ = cardlb("tune", *POOL, "--requests", record(400), "--policy", "random")
    assert "Keep least-connections: nothing that was tried clearly beats it" in out
    assert "cardlb serve --policy least-connections" in out


def test_out_does_not_overwrite_the_requests(cardlb, record):
    path = record(5)
    before = path.read_text()
    code, _, _ = cardlb("tune", *POOL, "--requests", path, "--out", path)
    assert (code, path.read_text()) == (2, before)


@pytest.mark.parametrize(
    ("command", "flags", "cause"),
    [
        ("simulate", ["--sizes", "exponential:mean=1"], "--sizes cannot be used with --requests"),
        ("simulate", ["--noise", 1, "--size-unit", "ms"], "--size-unit and --noise cannot"),
        ("simulate", ["--jobs", 0], "--jobs must be 1 or more"),
        ("tune", ["--target", 3], "--target cannot"),
        ("tune", ["--policy", "fastest"], "fastest"),
    ],
)
def test_a_mistake_exits_with_2_and_names_its_cause(cardlb, record, command, flags, cause):
    code, out, error = cardlb(command, *POOL, "--requests", record(5), *flags)
    assert (code, out) == (2, "")
    assert cause in error


def test_requests_need_their_times(cardlb, record):
    code, _, error = cardlb("simulate", *POOL, "--requests", record(5, timed=False))
    assert code == 2
    assert 'no "seconds"' in error
