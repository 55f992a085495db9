import numpy as np
import pytest

from cardlb import Empirical, InputError, parse_sizes

SPECS = [
    "weibull:mean=2,scv=10",
    "weibull:scv=0.2",
    "exponential:mean=0.04",
    "lognormal:mean=3,scv=2",
    "bounded-pareto:alpha=1,low=1,high=500",
    "bounded-pareto:alpha=1.5,low=0.1,high=100",
    "hyperexponential:mean=1,scv=8",
]


@pytest.mark.parametrize("spec", SPECS)
def test_samples_agree_with_the_formulas(spec):
    sizes = parse_sizes(spec)
    sample = sizes.sample(np.random.default_rng(1), 1_000_000)
    assert sample.mean() == pytest.approx(sizes.mean, rel=0.02)
    assert (sample**2).mean() == pytest.approx(sizes.second_moment, rel=0.08)
    for share in (0.1, 0.5, 0.9):
        assert sample[sample < sizes.cut(share)].sum() / sample.sum() == pytest.approx(share, abs=0.01)


@pytest.mark.parametrize(
    ("scv", "shape", "scale", "cut_2", "cut_10"),
    [
        (1, 1, 1, 1.6783, 3.8897),
        (10, 0.39837, 0.297516, 5.4424, 26.9725),
        (100, 0.23321, 0.026759, 25.6592, 241.6243),
    ],
)
def test_weibull_reference_values(scv, shape, scale, cut_2, cut_10):
    sizes = parse_sizes(f"weibull:mean=1,scv={scv}")
    found = sizes.shape, sizes.scale, sizes.cut(0.5), sizes.cut(0.9)
    assert found == pytest.approx((shape, scale, cut_2, cut_10), rel=1e-4)


def test_cv_is_the_root_of_scv():
    assert parse_sizes("Weibull: mean=1, cv=3").scv == pytest.approx(9)


@pytest.mark.parametrize("share", [0.01, 0.25, 0.5, 0.99])
def test_a_cut_on_an_atom_splits_it(share):
    sizes = parse_sizes("discrete:sizes=0/1/10,weights=5/10/1")
    assert sizes.share_below(sizes.cut(share)) == pytest.approx(share, abs=1e-6)


def test_empirical_has_the_moments_of_its_sample():
    sizes = Empirical([0, 1, 1, 6])
    assert (sizes.mean, sizes.second_moment) == pytest.approx((2, 9.5))
    assert set(sizes.sample(np.random.default_rng(1), 200)) == {0, 1, 6}


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("zipf", "unknown size distribution"),
        ("weibull:mean=-1", "mean must be"),
        ("weibull:mean=nan", "mean must be"),
        ("weibull:cv=-2", "scv must be"),
        ("weibull:mean=x", "name=number"),
        ("weibull:size=1", "takes mean, scv"),
        ("weibull:cv=1,scv=1", "twice"),
        ("bounded-pareto:alpha=1", "needs low, high"),
        ("bounded-pareto:alpha=1,low=2,high=1", "must be below"),
        ("hyperexponential:scv=0.5", "from 1"),
        ("discrete:sizes=1/2,weights=1", "one finite weight"),
        ("discrete:sizes=0", "above 0"),
    ],
)
def test_a_bad_spec_names_its_cause(spec, cause):
    with pytest.raises(InputError, match=cause):
        parse_sizes(spec)


def test_cuts_rise_among_sizes_that_differ_by_rounding():
    sizes = Empirical([0.3, 0.1 + 0.2])
    assert sizes.cut(0.4) <= sizes.cut(0.6)
