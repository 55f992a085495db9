import math

import numpy as np
import pytest
from scipy import stats

from cardlb.errors import InputError
from cardlb_loadtest.samples import Samples
from cardlb_loadtest.scenario import Scenario, Tags
from cardlb_loadtest.schedule import Schedule, poisson_schedule
from cardlb_loadtest.summary import summarize


def test_arrivals_are_poisson_at_the_asked_load():
    schedule = poisson_schedule(Scenario(workers=3, load=0.6, sizes="exponential:mean=0.01", jobs=50_000))
    assert stats.kstest(np.diff(schedule.arrivals_s), "expon", args=(0, 1 / 180)).pvalue > 0.01
    assert schedule.load == pytest.approx(0.6, rel=0.03)


def test_exact_load_scales_time_and_keeps_sizes():
    nominal, exact = (poisson_schedule(Scenario(jobs=300, exact_load=flag)) for flag in (False, True))
    assert exact.load == pytest.approx(0.85)
    assert nominal.load != pytest.approx(0.85)
    assert np.array_equal(exact.sizes_s, nominal.sizes_s)


def test_tags_change_nothing_but_tags():
    exact = poisson_schedule(Scenario())
    noisy = poisson_schedule(Scenario(noise=0.5, tag_scale=1000))
    shuffled = poisson_schedule(Scenario(tags=Tags.SHUFFLED))
    untagged = poisson_schedule(Scenario(tags=Tags.NONE))
    for other in (noisy, shuffled, untagged):
        assert np.array_equal(other.arrivals_s, exact.arrivals_s)
        assert np.array_equal(other.sizes_s, exact.sizes_s)
    assert np.array_equal(exact.tags, exact.sizes_s)
    errors = np.log(noisy.tags / exact.sizes_s / 1000)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 0.5), abs=0.03)
    assert sorted(shuffled.tags) == sorted(exact.tags)
    assert abs(stats.spearmanr(shuffled.tags, exact.tags).statistic) < 0.05
    assert np.isnan(untagged.tags).all()
    assert not np.array_equal(poisson_schedule(Scenario(seed=2)).sizes_s, exact.sizes_s)


@pytest.mark.parametrize(
    ("mistake", "flag"),
    [
        ({"load": math.nan}, "--load"),
        ({"workers": 0}, "--workers"),
        ({"seed": -1}, "--seed"),
        ({"noise": -1}, "--noise"),
        ({"jobs": 0}, "--jobs"),
        ({"duration_s": 1e6}, "--duration"),
    ],
)
def test_a_mistake_names_its_flag(mistake, flag):
    with pytest.raises(InputError, match=flag):
        poisson_schedule(Scenario(**mistake))


def four_jobs():
    sizes_s = np.array([1.0, 1.0, 2.0, 4.0])
    samples = Samples(4)
    samples.lag_s[:] = 0
    samples.response_s[:] = [100, 1, 3, 8]
    samples.status[:] = 200
    return Schedule(np.array([1.0, 2.0, 3.0, 4.0]), sizes_s, sizes_s, workers=4), samples


def test_summary_leaves_out_the_warmup_and_splits_by_size():
    summary = summarize(*four_jobs(), warmup_s=1.5)
    assert (summary.count, summary.mean, summary.p50, summary.offered_load) == (3, 4, 3, 0.5)
    assert [times.mean for times in summary.by_size.values()] == [1, 3, 8]
    assert not summary.warnings


def test_failures_are_counted_and_not_timed():
    schedule, samples = four_jobs()
    samples.status[:2] = [502, 0]
    summary = summarize(schedule, samples)
    assert (summary.errors, summary.lost, summary.mean) == (1, 1, 5.5)
    assert summary.by_size["small"].mean is None
    assert "2 failed requests" in summary.warnings[0]


def test_a_late_generator_is_reported_and_lowers_the_offered_load():
    schedule, samples = four_jobs()
    samples.lag_s[-1] = 4
    summary = summarize(schedule, samples)
    assert summary.offered_load == 0.25
    assert "fell behind" in summary.warnings[0]
