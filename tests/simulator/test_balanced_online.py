"""`balanced` from its first job on, paying a hop that least-connections does not."""

from dataclasses import replace

import numpy as np

from cardlb import Empirical, Thresholds
from cardlb.policies import POLICIES
from cardlb.recipes import Traffic
from cardlb_simulator import Workload
from cardlb_simulator.online.loop import LearningLoop
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting

BALANCED, USUAL = POLICIES["balanced"], POLICIES["least-connections"]
MEAN, HOP = 0.04, 0.0012


def arriving(rng, sizes, workers, load):
    gaps = rng.exponential(1, len(sizes))
    return Jobs(gaps * sizes.sum() / (gaps.sum() * workers * load), sizes, sizes, rng.random(len(sizes)))


def shares(runs, workers):
    """Of least-connections' mean and p99, over all the runs."""
    ours = [LearningLoop(BALANCED, [1.0] * workers, hop=HOP).responses(jobs) for jobs in runs]
    setting = Setting([1.0] * workers)
    usual = [
        Sample(jobs._replace(estimates=jobs.sizes), setting).responses(USUAL, Thresholds()) for jobs in runs
    ]
    return np.mean(ours) / np.mean(usual), np.percentile(ours, 99) / np.percentile(usual, 99)


def test_it_wins_with_weak_estimates():
    runs = []
    for rng in map(np.random.default_rng, range(6)):
        known = rng.lognormal(0, 0.6, 2500)
        sizes = known * np.minimum(rng.lognormal(0, 1.1, 2500), 20)
        runs.append(arriving(rng, sizes * MEAN / sizes.mean(), 4, 0.85)._replace(estimates=known))
    mean, p99 = shares(runs, 4)
    assert mean < 0.85
    assert p99 < 1


def test_it_wins_on_traffic_that_pauses_and_workers_whose_speed_swings():
    runs = []
    for rng in map(np.random.default_rng, range(6)):
        work = rng.exponential(MEAN, 1200)
        jobs = arriving(rng, work * np.repeat(rng.lognormal(0, 0.25, 24), 50), 2, 0.75)
        jobs.gaps[::100] += 6
        runs.append(jobs._replace(estimates=work * rng.lognormal(0, 0.3, 1200)))
    mean, p99 = shares(runs, 2)
    assert mean < 0.85
    assert p99 < 1.1


def test_the_tail_is_held_to_that_of_least_connections_without_the_hop():
    rng = np.random.default_rng(1)
    bare = Sample(arriving(rng, MEAN * rng.weibull(0.5, 20_000) / 2, 4, 0.85), Setting([1.0] * 4))
    sizes = bare.jobs.sizes + HOP
    measured = replace(bare, jobs=bare.jobs._replace(sizes=sizes, estimates=sizes))
    traffic = Traffic(Empirical(sizes), 0.875, [1.0] * 4, hop=HOP)
    limits = replace(measured, hop=HOP).for_policy(BALANCED, traffic).tail_limits
    assert np.allclose(limits, bare.for_policy(BALANCED).tail_limits)
    assert (limits < measured.for_policy(BALANCED).tail_limits).all()


def test_tuning_on_a_few_thousand_jobs_does_not_give_the_far_tail_away():
    jobs = next(Workload.poisson("weibull:scv=1", workers=4, load=0.8)._batches(30_000, [1], 30_000))
    loop = LearningLoop(BALANCED, [1.0] * 4)
    loop.review_spacing = 100  # only the first review
    usual = Sample(jobs, Setting([1.0] * 4)).responses(USUAL, Thresholds())
    assert np.percentile(loop.responses(jobs), 99.9) < 1.15 * np.percentile(usual, 99.9)
