"""The predictor in simulated time, on made-up services whose true times are known."""

import json

import numpy as np
import pytest
import xgboost

from cardlb import Thresholds
from cardlb.learning.routes import kind_of
from cardlb.policies import POLICIES
from cardlb.prediction.features import Names
from cardlb.prediction.reading import Sample as Body
from cardlb.prediction.reading import read_features
from cardlb.prediction.trees import TrainingSet, Trees
from cardlb_simulator.online import fit as fitting
from cardlb_simulator.online.loop import LearningLoop, Reading
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting


def service(count, seed=1):
    """Its time is steps times a factor for the mode. `seed` and `note` say nothing."""
    rng, names = np.random.default_rng(seed), Names()
    steps, best = rng.lognormal(3, 1, count).round() + 1, rng.random(count) < 0.3
    readings = []
    for number in range(count):
        document = {"steps": steps[number], "seed": rng.integers(10**6).item(), "note": "job " * (number % 9)}
        body = json.dumps(document | ({"mode": "best"} if best[number] else {"fast": "none"})).encode()
        readings.append(
            Reading(kind_of(b"POST", b"/"), read_features(names, b"POST", b"/", b"", Body.of(body)))
        )
    return readings, steps * np.where(best, 5, 1) * rng.lognormal(0, 0.2, count) / 20, steps, names


def run(readings, sizes, tags=np.nan):
    """The loop, and the mean response time of `sjf` under it as a share of `fcfs`'s."""
    rng = np.random.default_rng(2)
    gaps = rng.exponential(sizes.mean() / 2 / 0.85, len(sizes))
    jobs, loop = (
        Jobs(gaps, sizes, tags * np.ones(len(sizes)), rng.random(len(sizes))),
        LearningLoop(POLICIES["sjf"], [1.0] * 2),
    )
    peer = Sample(jobs._replace(estimates=sizes), Setting([1.0] * 2)).responses(
        POLICIES["fcfs"], Thresholds()
    )
    return loop, loop.responses(jobs, readings).mean() / peer.mean()


def predicted(loop):
    return loop.learner.window.since(0)["predicted"] > 0


def typical_error(estimates, sizes):
    return np.exp(np.median(np.abs(np.log(estimates / sizes))))


def test_it_is_in_use_within_100_jobs_and_finds_the_fields_and_the_mean():
    readings, sizes, _, names = service(800)
    loop, share = run(readings, sizes)
    assert (predicted(loop)[100:].all(), share < 0.7) == (True, True)
    assert typical_error(loop.estimates[400:], sizes[400:]) < 1.35
    assert loop.estimates[400:].sum() == pytest.approx(sizes[400:].sum(), rel=0.2)
    first, second = (names.by_hash()[field] for field in list(loop.plan.model.trees.shares)[:2])
    assert (first, second in ("json:mode", "json:fast")) == ("json:steps", True)


@pytest.mark.parametrize("seed", range(4))
def test_it_is_not_used_where_the_requests_say_nothing(seed):
    readings, sizes, *_ = service(400, seed)
    loop, _ = run(readings, np.random.default_rng(seed).permutation(sizes))
    assert not predicted(loop).any()


def test_it_follows_a_drift_that_turns_all_that_it_knew_around():
    readings, sizes, *_ = service(1200)
    sizes[600:] = np.median(sizes) ** 2 / sizes[600:]
    loop, _ = run(readings, sizes)
    assert not predicted(loop)[600:700].all()
    assert typical_error(loop.estimates[900:], sizes[900:]) < 1.5


def test_an_exact_tag_is_left_alone_and_a_partial_one_is_improved():
    readings, sizes, steps, _ = service(500)
    assert not predicted(run(readings, sizes, 1000 * sizes)[0]).any()
    (helped, _), (alone, _) = run(readings, sizes, steps), run((), sizes, steps)
    errors = [typical_error(loop.estimates[250:], sizes[250:]) for loop in (helped, alone)]
    assert errors[0] < 1.3 < 1.8 < errors[1]


def test_jobs_too_short_to_repay_it_are_not_read():
    readings, sizes, *_ = service(300)
    loop, _ = run(readings, sizes / sizes.mean() / 1000)
    assert (loop.plan.reads, loop.learner.trainer.count < 60, predicted(loop).any()) == (False, True, False)


def test_our_trees_say_what_xgboost_says_also_after_a_round_trip(monkeypatch):
    readings, sizes, *_ = service(400)
    training, boosters = TrainingSet([each.features for each in readings], sizes, *np.ones((2, 400)), 400), []
    train = xgboost.train
    monkeypatch.setattr(xgboost, "train", lambda *given: boosters.append(train(*given)) or boosters[0])
    trees = Trees.from_bytes(fitting.fit(training).to_bytes())
    data = xgboost.DMatrix(fitting._tabulate(training)[1], base_margin=np.zeros(400))
    expected = boosters[0].predict(data, output_margin=True)
    assert [trees.log_factor(each) for each in training.features] == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="damaged"):
        Trees.from_bytes(trees.to_bytes()[:-99])
