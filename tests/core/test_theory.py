import math

import pytest
from scipy.optimize import minimize_scalar

from cardlb import InputError, parse_sizes, recipe, theory


@pytest.mark.parametrize(
    ("workers", "scv", "load", "k", "sita", "bound"),
    [
        (2, 1, 0.8, 0.37336, 3.682, 1.45),
        (2, 10, 0.98, 0.08291, 73.667, 11.67),
        (2, 100, 0.98, 0.01404, 243.024, 17.39),
        (10, 1, 0.9, 0.20451, 5.717, 0.95),
        (10, 10, 0.8, 0.02424, 3.427, 0.87),
        (10, 100, 0.98, 0.00233, 42.165, 1.39),
    ],
)
def test_reference_values(workers, scv, load, k, sita, bound):
    sizes = parse_sizes(f"weibull:scv={scv}")
    cuts = recipe("sita-e", sizes, workers, load).size_cuts
    assert theory.k_card(sizes, workers) == pytest.approx(k, abs=1e-5)
    assert theory.sita_response(sizes, cuts, load) == pytest.approx(sita, abs=1e-3)
    assert theory.lower_bound(sizes, workers, load) == pytest.approx(bound, abs=0.006)


def test_one_worker_is_an_mm1_queue():
    assert theory.lower_bound(parse_sizes("exponential:mean=2"), 1, 0.75) == pytest.approx(8)


def test_the_best_split_matches_a_direct_search():
    sizes = parse_sizes("weibull:scv=10")
    direct = minimize_scalar(lambda q: theory.sita_response(sizes, [sizes.cut(q)], 0.7), bounds=(0.3, 0.7))
    cuts = recipe("sita-o", sizes, 2, 0.7).size_cuts
    assert theory.sita_response(sizes, cuts, 0.7) == pytest.approx(direct.fun, rel=1e-4)


def test_theorem_thresholds_give_the_asked_drifts():
    sizes, n, load = parse_sizes("weibull:scv=10"), 3, 0.9
    found = theory.theorem_thresholds(sizes, n, load, alpha=0.1, beta=0.05, delta=0.01)
    small, medium = (load * sizes.share_below(cut) / (n - 1) for cut in found.size_cuts)
    assert (1 / n - small, medium - 1 / n) == pytest.approx((0.1, 0.05))
    assert found.work_limits[0] == pytest.approx(120 * found.size_cuts[1] * math.log(4 / 0.0015))
    with pytest.raises(InputError, match="beta must be"):
        theory.theorem_thresholds(sizes, n, load, alpha=0.1, beta=0.5, delta=0.01)


def test_least_work_wait_is_erlang_c():
    assert theory.least_work_wait(parse_sizes("exponential"), 2, 0.8) == pytest.approx(0.64 / 0.36)
