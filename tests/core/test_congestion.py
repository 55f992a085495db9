"""What the learner makes of pauses, backlogs, swings in speed and the hop."""

from dataclasses import replace

import numpy as np
import pytest

from cardlb import Empirical, recipes
from cardlb.backlog import Congestion, backlogs
from cardlb.learning.learner import Learner
from cardlb.learning.plan import Choice, Context
from cardlb.learning.window import ARRIVAL, SERVICE
from cardlb.shape import Shape

TWO = Context("balanced", (0, 1))
MEAN = 0.05


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def traffic(rng, count, load=0.75):
    return rng.exponential(MEAN / (2 * load), count), rng.exponential(MEAN, count)


def feed(learner, gaps, tags, seconds=None, backends=0, context=TWO):
    """In steps of 25 jobs. Returns the plan after each."""
    arrivals, services = np.zeros(len(gaps), ARRIVAL), np.zeros(len(gaps), SERVICE)
    arrivals["gap"], arrivals["tag"] = gaps, tags
    services["number"] = learner.window.count + np.arange(len(gaps))
    services["seconds"], services["backend"] = tags if seconds is None else seconds, backends
    plans = []
    for start in range(0, len(gaps), 25):
        learner.observe(arrivals[start : start + 25], services[start : start + 25])
        plans.append(learner.plan(context))
    return plans


def patience(plan):
    return plan.thresholds.work_limits[2]


def test_backlogs_are_those_of_the_plain_recursion(rng):
    gaps, sizes = traffic(rng, 500, 0.9)
    expected = [0.0]
    for size, gap in zip(sizes, gaps[1:], strict=False):
        expected.append(max(expected[-1] + size / 2 - gap, 0))
    assert backlogs(gaps, sizes, 2) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("pause", [0, 6, 30_000])
def test_pauses_do_not_pass_for_a_light_load(rng, pause):
    gaps, sizes = traffic(rng, 4000)
    gaps[::200] += pause
    assert Congestion.of(gaps, sizes, 2).load == pytest.approx(0.75, abs=0.05)


def test_pauses_do_not_cost_the_head_start(rng):
    gaps, sizes = traffic(rng, 1200)
    steady = patience(feed(Learner(), gaps, sizes)[-1])
    gaps[::100] += 6
    assert patience(feed(Learner(), gaps, sizes)[-1]) > 0.7 * steady > 10 * MEAN


@pytest.mark.parametrize("tuned", [False, True])
def test_a_backlog_is_followed_at_once_and_steady_traffic_is_seldom_refitted(rng, tuned):
    learner = Learner()
    before = feed(learner, *traffic(rng, 6000))[-1]
    if tuned:
        shape = Shape.of(before.thresholds, Empirical(before.recent.estimates))
        learner.adopt(before.recent, Choice("tuned", shape))
    assert len({id(plan) for plan in feed(learner, *traffic(rng, 1000))}) <= 3
    gaps, sizes = traffic(rng, 100)
    sizes[::10] = 40 * MEAN  # ten such jobs are about 10 s of work for the pool, and no shift
    after = feed(learner, gaps, sizes)[-1]
    assert (learner.shifts, after.choice.source) == (0, "tuned" if tuned else "recipe")
    assert patience(after) > 1.5 * patience(before)


@pytest.mark.parametrize(("jobs", "shifts"), [(400, 0), (1200, 1)])
def test_half_the_speed_is_a_shift_only_once_it_has_lasted(rng, jobs, shifts):
    learner, count = Learner(), 3000 + jobs + 200
    gaps, tags = rng.exponential(MEAN, count), rng.gamma(10, MEAN / 10, count)
    seconds = tags.copy()
    seconds[3000 : 3000 + jobs] *= 2
    feed(learner, gaps, tags, seconds)
    assert learner.shifts == shifts


@pytest.mark.parametrize("speed", [1, 0.5])
def test_a_swing_of_all_backends_is_no_difference_between_them(rng, speed):
    gaps, tags = traffic(rng, 3000)
    slow = np.arange(3000) // 100 % 2 == 1
    backends = (rng.random(3000) < np.where(slow, 0.5, 0.1)).astype(int)  # the second is for busy moments
    seconds = tags * np.where(slow, 2, 1) / np.where(backends, speed, 1)
    speeds = feed(Learner(), gaps, tags, seconds, backends)[-1].calibration.speeds
    assert speeds.get(1, 1) / speeds.get(0, 1) == pytest.approx(speed, rel=0.03)


@pytest.mark.parametrize(("true_scv", "longer"), [(4, True), (0.25, False)])
def test_the_hop_is_won_back_only_where_the_tail_has_room(rng, true_scv, longer):
    estimates = Empirical(rng.gamma(5, MEAN / 5, 5000))
    known = recipes.Traffic(estimates, 0.9, [1.0] * 4, Congestion(true_scv, 0.9))
    without, with_hop = (recipes.balanced(replace(known, hop=hop)).work_limits[2] for hop in (0, 0.002))
    assert with_hop / without > 1.1 if longer else with_hop / without < 0.9


def test_reviews_grow_rare_until_one_finds_a_gain(rng):
    learner, due = Learner(), []
    for _ in range(40):
        feed(learner, *traffic(rng, 1000))
        if recent := learner.due_for_review():
            due.append(recent)
    assert 2 <= len(due) <= 3  # with a review for each quarter of new jobs there would be twice as many
    assert not learner.due_for_review()
    learner.adopt(due[-1], Choice("recipe", gain=0.1))
    assert learner.due_for_review()
