"""`tune` on a user's log: the load that it scores at, the gain with no tags, and the report's answer."""

import json
import random
import re

import pytest


@pytest.fixture
def log(tmp_path):
    """Traffic that triples half way, in which the path tells the time."""
    chance, now, path = random.Random(1), 0.0, tmp_path / "spring.csv"
    with path.open("w") as file:
        print("arrival,method,path,service_s", file=file)
        for number in range(1200):
            now += chance.expovariate(1 if number < 600 else 3)
            route, mean = ("/report", 8) if chance.random() < 0.1 else ("/thumb", 0.2)
            print(f"{now:.3f},GET,{route},{mean * chance.uniform(0.5, 1.5):.3f}", file=file)
    return path


def test_it_scores_at_the_load_asked_for_and_tells_the_gain_with_no_tags(cardlb, log):
    code, out, error = cardlb(
        "tune", "--workers=2", "--load=0.8", "--policy=balanced", "--trace", log, "--json"
    )
    document = json.loads(out)
    assert (code, document["workload"]["load"], "--load" in error) == (0, 0.8, False)
    (learned,), (exact,) = document["no_tags"]["results"], document["no_tags"]["exact_tags"]
    assert max(learned["mean"], exact["mean"]) < 0.8 * document["no_tags"]["least_connections"]["mean"]
    gain = 1 - learned["mean"] / document["no_tags"]["least_connections"]["mean"]
    assert document["recommendation"]["gain"] == pytest.approx(gain)
    assert f"Recommended: balanced. Against least-connections: mean {gain:.0%} lower, p99 " in error


def test_the_report_opens_with_the_answer_and_plots_few_lines(cardlb, log, tmp_path):
    log.write_text(log.read_text().replace("path", "kind"))
    flags = [
        "--workers=2",
        "--load=0.8",
        "--policy=reserve,fcfs, random,round-robin",
        "--report",
        tmp_path / "r.html",
    ]
    assert cardlb("tune", *flags, "--trace", log)[0] == 0
    page = (tmp_path / "r.html").read_text()
    opening = re.sub("<.*?>", " ", page.partition("<body>")[2].partition("<h2>")[0])
    assert re.match(
        r"\s*spring.csv\s+Recommended: (\w+). Against least-connections: mean \d+% lower, p9", opening
    )
    assert re.search(r"Recommended: (\w+)\..*cardlb serve --policy \1 ", opening, re.DOTALL)
    assert "no tags" not in opening
    plots = "".join(re.findall("<svg.*?</svg>", page, re.DOTALL))
    assert [name in plots for name in ("reserve", "least-connections", "random")] == [True, True, False]
    assert "random" in page


def test_sizes_that_cannot_be_seconds_stop_a_replay_at_its_own_pace(cardlb, log):
    log.write_text(log.read_text().replace("service_s", "tokens").replace(",8.", ",8000."))
    code, _, error = cardlb("simulate", "--workers=2", "--trace", log)
    assert (code, "give --size-unit, or a --load" in error) == (2, True)
    assert cardlb("simulate", "--workers=2", "--load=0.5", "--trace", log)[0] == 0


def test_simulate_takes_policies_with_commas(cardlb):
    flags = ["--workers=2", "--sizes=exponential", "--jobs=100", "--json"]
    _, out, _ = cardlb("simulate", *flags, "--policy=lwl, card", "--policy=fcfs")
    assert [result["policy"] for result in json.loads(out)["results"]] == ["lwl", "card", "fcfs"]
