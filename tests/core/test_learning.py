import math

import numpy as np
import pytest

from cardlb import Thresholds, parse_sizes
from cardlb.learning.calibration import MOST_ROUTES, route_kind
from cardlb.learning.curve import Curve, fit_curve, measure
from cardlb.learning.learner import Learner
from cardlb.learning.plan import Choice, Context
from cardlb.learning.window import ARRIVAL, SERVICE, Window
from cardlb.shape import Shape

FOUR = Context("card", (0, 1, 2, 3))


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def weibull(rng, count, mean=1, scv=10):
    return parse_sizes(f"weibull:mean={mean},scv={scv}").sample(rng, count)


def feed(learner, rng, seconds, tags=None, kinds=0, load=0.85, backends=0, context=FOUR):
    arrivals, services = np.zeros(len(seconds), ARRIVAL), np.zeros(len(seconds), SERVICE)
    arrivals["gap"] = rng.exponential(seconds.mean() / (4 * load), len(seconds))
    arrivals["kind"], arrivals["tag"] = kinds, seconds if tags is None else tags
    services["number"] = learner.window.count + np.arange(len(seconds))
    services["seconds"], services["backend"] = seconds, backends
    for start in range(0, len(seconds), 100):
        learner.observe(arrivals[start : start + 100], services[start : start + 100])
    return learner.plan(context)


@pytest.mark.parametrize("truth", [Curve(), Curve(0.3, 0.02, 1), Curve(0.01, 1e-9, 1), Curve(0.1, 1e-4, 2)])
def test_a_curve_is_recovered_in_any_unit(rng, truth):
    tags = weibull(rng, 3000, mean=(1 / truth.scale) ** (1 / truth.power), scv=2)
    seconds = truth.all_seconds(tags) * rng.lognormal(0, 0.05, 3000)
    probes = np.quantile(tags, [0.1, 0.5, 0.99])
    assert fit_curve(tags, seconds).all_seconds(probes) == pytest.approx(truth.all_seconds(probes), rel=0.05)


def test_noisy_tags_give_unbiased_estimates_and_a_measured_error(rng):
    seconds = weibull(rng, 20_000)
    tags = seconds * rng.lognormal(0, 1, 20_000)
    estimates = fit_curve(tags, seconds).all_seconds(tags)
    assert estimates.mean() == pytest.approx(seconds.mean(), rel=0.1)
    assert 0.5 < measure(estimates, seconds).overrun < 1.5
    assert measure(tags, seconds).typical_error == pytest.approx(math.exp(0.6745), rel=0.03)


def test_useless_tags_give_the_mean_and_no_thresholds(rng):
    seconds = weibull(rng, 2000)
    plan = feed(Learner(), rng, seconds, rng.permutation(seconds))
    assert (
        plan.calibration.seconds(0, 0.001) == plan.calibration.seconds(0, 50) == pytest.approx(seconds.mean())
    )
    assert (plan.thresholds, plan.calibration.accuracy.correlation) == (None, 0)
    assert plan.blind


@pytest.mark.parametrize("count", [20, 60, 400])
@pytest.mark.parametrize("unit", [None, 1.0])
def test_one_absurd_tag_poisons_nothing(rng, count, unit):
    seconds, context = weibull(rng, count), Context("card", FOUR.workers, unit=unit)
    tags = np.where(np.arange(count) == 5, 1e300, seconds)
    clean, found = (
        feed(Learner(), np.random.default_rng(1), seconds, x, context=context) for x in (None, tags)
    )
    assert found.calibration.seconds(0, 2) == pytest.approx(2, rel=0.05)
    assert found.choice == clean.choice
    if count == 400:
        assert found.thresholds.size_cuts == pytest.approx(clean.thresholds.size_cuts, rel=0.05)


@pytest.mark.parametrize(
    ("count", "scv", "load", "source"),
    [
        (150, 10, 0.85, "fallback"),
        (300, 10, 0.85, "recipe"),
        (300, 10, 3, "recipe"),
        (300, 1, 0.85, "fallback"),
        (300, 10, 0.3, "fallback"),
    ],
)
def test_the_recipe_comes_early_but_only_where_it_is_safe(rng, count, scv, load, source):
    plan = feed(Learner(), rng, weibull(rng, count, scv=scv), load=load)
    assert (plan.choice.source, plan.thresholds is None) == (source, source == "fallback")
    assert plan.load == pytest.approx(load, rel=0.2)


def test_routes_are_estimated_in_bounded_memory(rng):
    routes = rng.integers(0, 3000, 15_000)
    kinds = [route_kind(route % 2, route) for route in routes.tolist()]
    calibration = feed(Learner(), rng, np.where(routes % 2, 5.0, 0.1), 0, kinds).calibration
    assert len(calibration.routes) == MOST_ROUTES
    assert [calibration.seconds(route_kind(family, 9999), 0) for family in (0, 1)] == pytest.approx([0.1, 5])


@pytest.mark.parametrize(("given", "found"), [({}, {2: 2, 3: 0.5}), ({2: 4}, {0: 2, 1: 2, 2: 4})])
def test_speeds_are_learned_beside_those_that_are_set(rng, given, found):
    sizes, backends = weibull(rng, 4000), rng.integers(0, 4, 4000)
    seconds = sizes / np.array([1, 1, 2, 0.5])[backends]
    plan = feed(
        Learner(), rng, seconds, sizes, backends=backends, context=Context("card", FOUR.workers, given)
    )
    assert plan.calibration.speeds == pytest.approx(found, rel=0.03)


def test_noise_alone_gives_no_speeds_and_no_shift(rng):
    learner, seconds = Learner(), weibull(rng, 100_000)
    plan = feed(
        learner, rng, seconds, seconds * rng.lognormal(0, 1, 100_000), backends=rng.integers(0, 4, 100_000)
    )
    assert (plan.calibration.speeds, learner.shifts) == ({}, 0)


@pytest.mark.parametrize(("mean", "load"), [(10, 0.85), (0.1, 0.85), (1, 0.3)])
def test_a_shift_is_followed_within_a_few_hundred_jobs(rng, mean, load):
    learner = Learner()
    before = feed(learner, rng, weibull(rng, 10_000, scv=2))
    learner.adopt(before.recent, Choice("tuned", Shape((0.2, 0.4, 0.6, 0.8), (1, 1, 1))))
    plan = feed(learner, rng, weibull(rng, 500, mean, scv=2), load=load)
    assert (plan.recent.sizes.mean(), plan.load) == pytest.approx((mean, load), rel=0.25)
    learner.adopt(before.recent, Choice("tuned", Shape((0.2, 0.4, 0.6, 0.8), (1, 1, 1))))  # came too late
    assert learner.plan(FOUR).choice.source != "tuned"


@pytest.mark.parametrize(
    ("binding", "tag_scale", "seconds_of_1", "cut"),
    [("seconds", 1, 1, 4), ("seconds", 1000, 0.001, 4), ("tags", 100, 0.01, 0.04)],
)
def test_pinned_thresholds_stay(rng, binding, tag_scale, seconds_of_1, cut):
    learner, seconds = Learner(), weibull(rng, 2000)
    context = Context("card", FOUR.workers, pinned=Thresholds([1, 2, 3, 4], [1, 1, 1]), binding=binding)
    plan = feed(learner, rng, seconds, seconds * tag_scale, context=context)
    assert (plan.calibration.seconds(0, 1), plan.thresholds.size_cuts[-1]) == pytest.approx(
        (seconds_of_1, cut), rel=1e-3
    )
    assert learner.due_for_review() is None


def test_the_window_keeps_the_latest_jobs():
    window = Window(5)
    for first, count in ((0, 3), (3, 9)):
        window.add(np.array([(0, 0, tag, 0) for tag in range(first, first + count)], ARRIVAL))
    window.complete(np.array([(2, 1, 0), (8, 2, 0)], SERVICE))
    assert list(window.since(0)["tag"]) == [7, 8, 9, 10, 11]
    assert list(np.nan_to_num(window.since(0)["seconds"])) == [0, 2, 0, 0, 0]


def test_a_few_milliseconds_more_on_each_job_are_no_shift(rng):
    learner = Learner()
    for overhead in (0.0005, 0.004):
        tags = weibull(rng, 3000, mean=0.04)
        feed(learner, rng, tags + overhead, tags)
    assert learner.shifts == 0
