"""A percentile is judged only where enough recorded jobs lie beyond it."""

import numpy as np
import pytest

from cardlb import parse_sizes
from cardlb.learning.plan import Choice, Recent
from cardlb.policies import POLICIES
from cardlb_simulator import Trace, Workload, tuning
from cardlb_simulator.online.review import review
from cardlb_simulator.search import Sample


def sizes_of(count):
    return parse_sizes("weibull:scv=5").sample(np.random.default_rng(1), count)


@pytest.fixture
def judged(monkeypatch):
    """The percentiles that scores are made from. No policy runs: each job takes its own size."""
    seen, percentile = set(), np.percentile

    def watched(values, percents):
        seen.update(np.atleast_1d(percents).tolist())
        return percentile(values, percents)

    monkeypatch.setattr(np, "percentile", watched)
    monkeypatch.setattr(Sample, "responses", lambda sample, *_: sample.jobs.sizes)
    return seen


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(
    ("jobs", "objective", "expected"),
    [
        (19, "p99", set()),
        (200, "p99", {95}),
        (999, "p99", {98}),
        (999, "mean", set()),
        (1000, "mean", {99}),
        (9999, "p99.9", {99}),
        (10_000, "mean", {99, 99.9}),
    ],
)
def test_offline_tuning_counts_the_jobs_of_the_trace(judged, timed, jobs, objective, expected):
    trace = Trace(sizes=sizes_of(jobs), arrivals=np.arange(float(jobs)) if timed else None, notes=())
    workload = Workload.from_trace(trace, workers=2, load=0.7)
    tuning.fit(workload, POLICIES["balanced"], tuning.Objective(objective), 1, 10_000_000)
    assert judged == expected


def test_online_tuning_guards_the_far_tail_however_few_jobs_it_has(judged):
    sizes = sizes_of(3000)
    gaps = np.full(3000, sizes.mean())
    review(Recent("balanced", Choice("recipe"), None, (1.0, 1.0), 0.0, gaps, sizes, sizes, 0))
    assert judged == {99, 99.9}
