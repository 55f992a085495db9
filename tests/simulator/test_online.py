"""The whole learning loop, in simulated time."""

from dataclasses import replace

import numpy as np
import pytest

from cardlb import Empirical, Thresholds
from cardlb.learning.plan import Choice, Recent
from cardlb.policies import POLICIES
from cardlb_simulator import Workload
from cardlb_simulator.online.loop import LearningLoop
from cardlb_simulator.online.review import review
from cardlb_simulator.online.what_if import what_if
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.models import Setting

EQUAL = (1.0,) * 4


def draw(sizes, load=0.85, count=12_000):
    return next(Workload.poisson(sizes, workers=4, load=load)._batches(count, [5], count))


def share_of(peer, policy, jobs, tags, speeds=EQUAL):
    loop = LearningLoop(POLICIES[policy], speeds)
    learned = loop.responses(jobs._replace(estimates=tags)).mean()
    return learned / Sample(jobs, Setting(speeds)).score(POLICIES[peer], Thresholds()), loop.plan


@pytest.mark.parametrize(
    ("policy", "tags", "most"),
    [
        ("card", "milliseconds", 0.55),
        ("card", "noisy", 0.8),
        ("reserve", "noisy", 0.4),
        ("card", "useless", 1.05),
        ("reserve", "none", 1.05),
    ],
)
def test_learning_beats_least_connections_or_at_least_matches_it(policy, tags, most):
    jobs, rng = draw("weibull:mean=0.04,scv=10"), np.random.default_rng(1)
    sent = {
        "milliseconds": 1000 * jobs.sizes,
        "noisy": jobs.sizes * rng.lognormal(0, 1, len(jobs.sizes)),
        "useless": rng.permutation(jobs.sizes),
        "none": jobs.sizes * np.nan,
    }
    assert share_of("least-connections", policy, jobs, sent[tags])[0] < most


@pytest.mark.parametrize(
    "sizes", ["discrete:sizes=1", "lognormal:scv=0.5", "discrete:sizes=1/10/100,weights=90/9/1"]
)
def test_learning_does_not_lose_to_lwl(sizes):
    jobs = draw(sizes, 0.7)
    assert share_of("lwl", "card", jobs, jobs.sizes)[0] < 1.02


def test_unequal_workers_are_learned():
    jobs = draw("weibull:scv=10")
    share, plan = share_of("lwl", "card", jobs, jobs.sizes, (1.0, 1.0, 0.5, 1.5))
    assert plan.calibration.speeds == pytest.approx({2: 0.5, 3: 1.5}, rel=0.05)
    assert share < 0.7


def recent(jobs, source):
    return Recent("card", Choice(source), None, EQUAL, 0.0, jobs.gaps, jobs.sizes, jobs.sizes, 0)


def test_a_review_adopts_only_what_wins_on_the_later_jobs():
    varied, alike = draw("weibull:scv=10"), draw("discrete:sizes=1", count=8000)
    choice = review(recent(varied, "fallback"))
    assert choice.source == "tuned"
    assert 0.3 < choice.gain < 0.8
    assert review(recent(alike, "fallback")) is None
    assert review(recent(alike, "recipe")).source == "fallback"
    sizes = np.append(varied.sizes[:7200], alike.sizes[:4800])
    assert review(replace(recent(varied, "fallback"), sizes=sizes, estimates=sizes)) is None


def test_what_if_covers_every_policy_and_the_neighbouring_pools():
    rows = what_if(recent(draw("weibull:scv=10", 0.7), "fallback"), np.inf)["results"]
    means = {(row["policy"], row["workers"]): row["mean"] for row in rows}
    assert set(means) == {*((name, 4) for name in POLICIES), ("card", 3), ("card", 5)}
    assert means["card", 4] == means["lwl", 4] > means["sjf", 4]
    assert means["card", 3] > means["card", 4] > means["card", 5]


def test_with_useless_tags_the_twin_runs_one_queue_as_the_proxy_does():
    jobs = draw("weibull:scv=10", count=5000)
    tags = np.random.default_rng(1).permutation(jobs.sizes)
    one_queue = Sample(jobs, Setting(EQUAL)).responses(POLICIES["fcfs"], Thresholds())
    loop = LearningLoop(POLICIES["card"], EQUAL)
    responses = loop.responses(jobs._replace(estimates=tags))
    assert loop.plan.blind
    assert responses[2000:] == pytest.approx(one_queue[2000:])

    def means(**changes):
        rows = what_if(replace(loop.plan.recent, **changes), np.inf)["results"]
        return {row["policy"]: row["mean"] for row in rows if row["workers"] == 4}

    held, sent = means(), means(send_at_once=True)
    assert held["card"] == held["dice"] == held["fcfs"] < sent["card"] == sent["lwl"]


@pytest.mark.parametrize(("scv", "noise"), [(1, 1.5), (0.25, 2)])
def test_weak_tags_do_not_make_card_lose(scv, noise):
    jobs = draw(f"weibull:scv={scv}", count=1500)
    tags = jobs.sizes * np.random.default_rng(1).lognormal(0, noise, 1500)
    assert share_of("least-connections", "card", jobs, tags)[0] < 0.98


def test_the_tuner_lowers_the_mean_of_balanced_only_as_far_as_the_tail_allows():
    jobs = draw("weibull:scv=0.5", 0.9, count=30_000)
    choice = review(replace(recent(jobs, "recipe"), policy="balanced"))
    fresh = Sample(draw("weibull:scv=0.5", 0.9, count=400_000), Setting(EQUAL))

    def times(name, thresholds):
        responses = fresh.responses(POLICIES[name], thresholds)
        return np.array([responses.mean(), *np.percentile(responses, [99, 99.9])])

    usual = times("least-connections", Thresholds())
    assert (
        times("balanced", choice.shape.thresholds(Empirical(jobs.sizes))) < usual * [0.85, 1.05, 1.15]
    ).all()
    assert times("sjf", Thresholds())[2] > 2 * usual[2]
