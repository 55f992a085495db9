"""What the starts and ends of jobs show of a backend."""

import numpy as np
import pytest

from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.concurrency.refusals import Refusals
from cardlb.learning.concurrency.studies import Studies, Visits
from cardlb.learning.concurrency.timeline import RUNNING, VISIT, Ending, Timeline
from tests.concurrent_backends import Backend

KINDS = [
    Concurrency(1),
    Concurrency(4),
    Concurrency(UNLIMITED, 1, 1.0),
    Concurrency(UNLIMITED, 4, 1.0),
    Concurrency(4, 1, 0.5),
]


def visits_to(concurrency, sizes, load=0.7, backend=0, seed=1):
    """Each job is sent as it comes. They are returned in order of their ends."""
    gap = sizes.mean() / load / concurrency.throughput(8)
    starts = np.cumsum(np.random.default_rng(seed).exponential(gap, len(sizes)))
    server, rows = Backend(concurrency), []
    for number, start in enumerate([*starts, np.inf]):
        while (end := server.next_end()) < start:
            rows.append((job := server.finish(), backend, starts[job], end, Ending.SERVED))
        if number < len(sizes):
            server.add(number, sizes[number], start)
    return np.array(rows, VISIT)


def tell(studies, visits, estimates):
    alone = {}
    for some in np.array_split(visits, max(len(visits) // 25, 1)):
        now = some["end"][-1]
        running = visits[(visits["start"] <= now) & (visits["end"] > now)][["backend", "start"]]
        found = studies.observe(Visits(some, running.astype(RUNNING)), estimates.__getitem__)
        alone.update(zip(found.numbers.tolist(), found.seconds, strict=True))
    return np.array([alone[number] for number in sorted(alone)])


@pytest.fixture(scope="module")
def sizes():
    return 0.05 + np.random.default_rng(2).exponential(size=700)


@pytest.mark.parametrize("concurrency", KINDS, ids=str)
def test_the_right_candidate_gives_each_job_its_own_size_back(concurrency, sizes):
    visits, (at_once, cores, slowdown) = visits_to(concurrency, sizes), concurrency
    found = Timeline(visits, np.zeros(0)).accounts(
        visits, at_once, np.array([[cores]]), np.array([[slowdown]])
    )
    assert found.possible.all() and found.alone[0] == pytest.approx(sizes[visits["number"]], abs=0.003)


@pytest.mark.parametrize("concurrency", KINDS, ids=str)
def test_each_kind_is_found_and_earlier_times_are_put_right(concurrency, sizes):
    studies = Studies()
    estimates = sizes * np.random.default_rng(3).lognormal(0, 0.15, len(sizes))
    alone = tell(studies, visits_to(concurrency, sizes), estimates)
    found = studies.findings[0]
    assert found.clear and found.likeliest == concurrency and found.at_most.at_once == concurrency.at_once
    assert np.mean(np.abs(alone - sizes) < 0.003) > 0.97


@pytest.mark.parametrize("concurrency", KINDS, ids=str)
def test_a_queue_is_told_from_sharing_with_no_estimates_at_all(concurrency, sizes):
    studies = Studies()
    tell(studies, visits_to(concurrency, sizes), np.ones(len(sizes)))
    assert studies.findings[0].at_most.at_once == concurrency.at_once


def test_a_batch_that_is_never_small_is_not_taken_for_cores_though_many_jobs_are_all_trip():
    chance, batching = np.random.default_rng(1), Concurrency(32, 1, 0.2)
    sizes = chance.weibull(0.4, 1500)
    sizes *= 0.08 / sizes.mean()
    visits, studies = visits_to(batching, sizes, load=1.05), Studies()
    visits["end"] += 0.002 + chance.exponential(0.001, len(visits))
    tell(studies, visits[np.argsort(visits["end"])], (sizes + 0.003) * chance.lognormal(1, 0.1, len(sizes)))
    _, cores, slowdown = studies.findings[0].likeliest
    assert cores == 1 and 0.15 <= slowdown <= 0.3


def test_jobs_that_never_met_show_nothing(sizes):
    studies = Studies()
    tell(studies, visits_to(Concurrency(1), sizes[:100], load=1e-5), sizes)
    assert not studies.findings[0].clear and studies.findings[0].at_most == Concurrency(UNLIMITED)


def test_tiny_jobs_that_end_in_order_are_not_taken_for_a_queue_in_the_backend():
    ends = np.cumsum(np.random.default_rng(7).exponential(1e-4, 2000))
    visits, studies = np.zeros(len(ends) - 64, VISIT), Studies()
    visits["number"], visits["start"], visits["end"] = np.arange(len(visits)), ends[:-64], ends[64:]
    tell(studies, visits, np.ones(len(visits)))
    assert studies.findings[0].likeliest == studies.findings[0].at_most == Concurrency(UNLIMITED)


def test_a_newcomer_is_taken_for_one_of_its_fellows_until_it_shows_otherwise(sizes):
    studies = Studies()
    tell(studies, visits_to(Concurrency(1), sizes), sizes)
    tell(studies, visits_to(Concurrency(1), sizes[:3], load=1e-5, backend=1), sizes)
    tell(studies, visits_to(Concurrency(4), sizes, backend=2), sizes)
    assert [found.at_most.at_once for found in studies.findings.values()] == [1, 1, 4]


def test_a_few_replies_that_pass_the_queue_do_not_hide_it(sizes):
    visits, studies = visits_to(Concurrency(1), sizes), Studies()
    cached = visits[::40].copy()
    cached["start"] = cached["end"] - 0.02
    cached["end"] -= 0.015
    both = np.append(visits, cached)
    tell(studies, both[np.argsort(both["end"])], sizes)
    assert studies.findings[0].at_most.at_once == 1


def meet(refusals, fails, jobs=200, most=8):
    open_at_start = np.random.default_rng(4).integers(1, most + 1, jobs)
    for some in np.array_split(open_at_start, jobs // 10):
        refusals.add(some, fails(some))
    return refusals.limit


def test_failures_past_a_number_of_jobs_give_that_limit():
    chance = np.random.default_rng(5)
    assert meet(Refusals(), lambda jobs: jobs > 3) == 3
    assert meet(Refusals(), lambda jobs: (jobs > 3) & (chance.random(len(jobs)) < 0.5)) == 3


@pytest.mark.parametrize("share", [0.02, 0.3, 1.0])
def test_failures_that_have_nothing_to_do_with_the_number_of_jobs_give_none(share):
    chance = np.random.default_rng(6)
    assert meet(Refusals(), lambda jobs: chance.random(len(jobs)) < share, jobs=3000) is None


def test_a_limit_is_lifted_once_probes_pass_or_jobs_fail_within_it_too():
    assert meet(Refusals(3), lambda jobs: jobs > 9, most=4) is None
    assert meet(Refusals(3), lambda jobs: np.arange(len(jobs)) % 2 == 0, most=3) is None


def test_each_failed_probe_doubles_the_pause_up_to_a_bound():
    refusals, pauses = Refusals(1), []
    for _ in range(8):
        refusals.add(np.array([1] * 50 + [2]), np.arange(51) == 50)
        pauses.append(refusals.jobs_between_probes)
    assert pauses == [100, 200, 400, 800, 1600, 3200, 3200, 3200] and refusals.limit == 1
