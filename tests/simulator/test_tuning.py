import numpy as np
import pytest

from cardlb import InputError, parse_sizes
from cardlb.policies import POLICIES
from cardlb_simulator import Trace, Workload, simulate, tune, tuning, workers_needed


@pytest.fixture(autouse=True)
def brief_search(monkeypatch):
    monkeypatch.setattr(tuning, "_EFFORT", 60_000_000)


def replay(sizes, load=0.8, workers=4):
    arrivals = np.cumsum(np.random.default_rng(2).exponential(1, len(sizes)))
    trace = Trace(sizes=sizes, arrivals=arrivals - arrivals[0], notes=())
    return Workload.from_trace(trace, workers=workers, load=load)


@pytest.mark.parametrize(("workers", "scv", "load", "most"), [(10, 10, 0.8, 1.36), (2, 1, 0.9, 4.25)])
def test_tuning_beats_the_recipe_on_fresh_jobs(workers, scv, load, most):
    found = tune(Workload.poisson(f"weibull:scv={scv}", workers=workers, load=load))
    assert found.beats_lwl
    assert found.tuned.mean < most < min(result.mean for result in found.baselines)


def test_the_objective_is_what_gets_minimised():
    workload = Workload.poisson("weibull:scv=10", workers=2, load=0.8)
    for_mean, for_tail = (
        tune(workload, "dice", objective=goal, jobs=300_000).tuned for goal in ("mean", "p99")
    )
    assert for_mean.mean < for_tail.mean
    assert for_tail.p99 < for_mean.p99


def test_a_fit_that_fails_on_the_later_stretch_acts_as_lwl():
    early = parse_sizes("weibull:scv=10").sample(np.random.default_rng(1), 6000)
    found = tune(replay(np.append(early / 100, np.ones(4000)), load=0.3), "card")
    assert (found.beats_lwl, found.tuned.policy, found.scored_on.replayed_jobs) == (False, "card", 4000)
    (again,) = simulate(found.scored_on, ["card"], params={"card": found.tuned.params})
    assert again.mean == found.tuned.mean == found.baselines[-1].mean
    assert found.tuned.params == POLICIES["card"].as_fallback(4)


def test_a_policy_that_loses_to_lwl_is_not_replaced_by_it():
    found = tune(replay(np.random.default_rng(1).exponential(1, 3000), load=0.3), "sita-e")
    assert (found.tuned.policy, found.beats_lwl) == ("sita-e", False)


def test_a_replay_rescales_time_and_not_sizes():
    trace = Trace(sizes=np.array([2.0, 2.0, 2.0]), arrivals=np.array([0.0, 1.0, 2.0]), notes=())
    means = [simulate(Workload.from_trace(trace, workers=1, load=x), ["lwl"])[0].mean for x in (None, 0.5)]
    assert means == pytest.approx([3, 2])


def test_capacity_follows_erlang_c():
    workload = Workload.poisson("exponential", workers=10, load=0.8)
    # With 8 workers' worth of traffic, the mean is 1.65 on 9, 1.20 on 10 and 1.08 on 11.
    assert [workers_needed(workload, "lwl", target)[0] for target in (1.7, 1.3, 1.1)] == [9, 10, 11]
    assert workers_needed(workload, "random", 1.55)[0] == 23  # 1/(1 − 8/n)
    assert workers_needed(workload, "lwl", 4, objective="p99") is None  # the sizes' own p99 is 4.6


@pytest.mark.parametrize(
    ("load", "options", "cause"),
    [(1, {}, "below 1"), (0.5, {"policy": "x"}, "unknown policy"), (0.5, {"objective": "p0"}, "p99")],
)
def test_mistakes_name_their_cause(load, options, cause):
    with pytest.raises(InputError, match=cause):
        tune(Workload.poisson("exponential", workers=2, load=load), **options)


def test_all_recommends_the_best_policy():
    found = tune(Workload.poisson("weibull:scv=30", workers=2, load=0.7), "all", jobs=100_000)
    assert {found.tuned.policy, *(result.policy for result in found.baselines)} == set(POLICIES)
    assert found.tuned.policy == "reserve"
    assert found.tuned.mean < found.baselines[0].mean <= found.baselines[1].mean


def test_reserve_is_scored_beside_sjf_too():
    found = tune(Workload.poisson("exponential", workers=2, load=0.5), "reserve", jobs=100_000)
    assert [result.policy for result in found.baselines] == ["reserve", "sjf", "lwl"]
    assert found.tuned.mean <= found.baselines[1].mean


def test_all_passes_over_a_lower_mean_that_costs_the_tail():
    found = tune(Workload.poisson("weibull:scv=0.5", workers=2, load=0.9), "all", jobs=100_000)
    others = {result.policy: result for result in found.baselines}
    assert found.tuned.policy == "balanced"
    assert others["reserve"].mean < found.tuned.mean < 0.85 * others["least-connections"].mean
