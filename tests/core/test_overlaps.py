"""Jobs beyond a backend's slots, and the choice of those slots."""

import random

import numpy as np
import pytest

from cardlb import Dispatcher, Job, Thresholds, Worker
from cardlb.capacity.allowances import Allowance, Known, Work, allowances, delay_in_order
from cardlb.capacity.overlap_rules import Overlap
from cardlb.capacity.overlaps import Spares
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.policies import POLICIES

SHARING, BATCHING = Concurrency(UNLIMITED, 1, 1.0), Concurrency(UNLIMITED, 1, 0.2)
GOOD, USELESS = Work(mean=1, order_gain=0.55), Work(mean=1, order_gain=2.5)


def pool(owners, overlap, concurrency=SHARING, policy="sjf", thresholds=None, spare=3, hop=0.0):
    dispatcher = Dispatcher([], policy, thresholds)
    spares = {
        owner: Spares([Worker(owner) for _ in range(spare)], overlap, concurrency, hop) for owner in owners
    }
    dispatcher.set_workers([Worker(owner) for owner in owners], 0, _spares=spares)
    return dispatcher


def starts(dispatcher, size, now=0.0, pin=None):
    job = Job(size)
    job.pin = pin
    dispatcher.submit(job, now)
    return job if job.started_at is not None else None


@pytest.mark.parametrize(("size", "beside"), [(3.9, True), (4.1, False)])
def test_a_job_starts_beside_another_if_it_is_under_half_of_what_is_left(size, beside):
    dispatcher = pool("a", Overlap.BESIDE)
    starts(dispatcher, 10)
    assert bool(starts(dispatcher, size, now=2)) == beside


def test_it_waits_if_another_backend_will_be_free_sooner():
    dispatcher = pool("ab", Overlap.BESIDE)
    starts(dispatcher, 100), starts(dispatcher, 1.5)
    assert not starts(dispatcher, 1)


def test_time_that_was_shared_counts_as_half():
    dispatcher = pool("a", Overlap.BESIDE)
    long, short = starts(dispatcher, 10), starts(dispatcher, 2)
    dispatcher.release(short, 4)
    assert long.worker.work(4) == pytest.approx(8)


def test_a_slot_is_withheld_while_a_job_beyond_it_runs():
    dispatcher = pool("a", Overlap.BESIDE)
    long, short = starts(dispatcher, 10), starts(dispatcher, 2)
    dispatcher.submit(waiting := Job(50), 0)
    assert not dispatcher.release(long, 1)
    assert (dispatcher.idle, dispatcher.usable_workers) == (0, [])
    assert dispatcher.release(short, 2) == [waiting]


@pytest.mark.parametrize(("slowdown", "running"), [(1.0, 3), (0.6, 4)])
def test_a_long_queue_opens_a_backend_that_is_held_back(slowdown, running):
    dispatcher = pool("a", Overlap.BESIDE, SHARING._replace(slowdown=slowdown))
    for _ in range(6):
        starts(dispatcher, 1)
    assert dispatcher.outstanding - dispatcher.waiting == running


def test_no_worker_is_kept_free_where_a_small_job_can_start_beside_a_large_one():
    for overlap, started in (Overlap.BESIDE, True), (Overlap.NONE, False):
        dispatcher = pool("ab", overlap, policy="reserve", thresholds=Thresholds(work_limits=[1, 1]))
        assert starts(dispatcher, 100) and bool(starts(dispatcher, 100)) == started


def test_one_job_goes_ahead_once_the_running_one_is_about_to_end():
    dispatcher = pool("a", Overlap.AHEAD, Concurrency(1), hop=0.001)
    running = starts(dispatcher, 0.1)
    assert not starts(dispatcher, 0.05, now=0.01) and not starts(dispatcher, 0.07, now=0.01)
    (ahead,) = dispatcher.advance(0.097)
    assert ahead.size == 0.05 and not dispatcher.release(running, 0.1)
    assert ahead.worker.work(0.1) == pytest.approx(0.05)


def test_a_fair_share_grows_with_the_queue():
    dispatcher, spare = Dispatcher([], "fcfs"), [Worker("unknown") for _ in range(63)]
    spares = {"unknown": Spares(spare, Overlap.FAIR_SHARE, Concurrency(UNLIMITED))}
    dispatcher.set_workers([Worker("limited"), Worker("unknown")], 0, _spares=spares)
    for _ in range(20):
        starts(dispatcher, 1)
    assert (dispatcher.outstanding - dispatcher.waiting, dispatcher.waiting) == (1 + 10, 9)


def test_a_pinned_job_starts_beside_one_on_its_own_backend_only():
    dispatcher = pool("ab", Overlap.BESIDE)
    assert starts(dispatcher, 10, pin="b") and starts(dispatcher, 1, pin="b").worker.owner == "b"


@pytest.mark.parametrize("policy", ["fcfs", "lwl"])
def test_a_probe_is_one_job_and_waits_for_a_backend_that_is_nearly_done(policy):
    dispatcher = pool("a", Overlap.NONE, policy=policy)
    dispatcher.probe("a", patience=3)
    first = starts(dispatcher, 10)
    assert not starts(dispatcher, 1, now=1)
    probe = starts(dispatcher, 1, now=8)
    assert probe and not starts(dispatcher, 1, now=8)
    assert not dispatcher.release(first, 10) and len(dispatcher.release(probe, 11)) == 1


@pytest.mark.parametrize("seed", range(40))
def test_no_backend_passes_its_limit_and_no_job_is_lost_whatever_changes(seed):
    chance, dispatcher, jobs, now = random.Random(seed), Dispatcher([], "sjf"), [], 0.0
    workers = {owner: [Worker(owner) for _ in range(6)] for owner in range(chance.choice([1, 3, 40]))}
    slots, most = {}, {}

    def running(owner):
        return sum(worker.running is not None for worker in workers[owner])

    def change_limits():
        slots.update({owner: chance.randint(1, 3) for owner in workers})
        most.update({owner: chance.randint(slots[owner], 6) for owner in workers})
        spares = {
            owner: Spares(its[slots[owner] : most[owner]], chance.choice(list(Overlap)), SHARING, 0.05)
            for owner, its in workers.items()
        }
        offered = [worker for owner, its in workers.items() for worker in its[: slots[owner]]]
        return dispatcher.set_workers(offered, now, _spares=spares)

    def check(started):
        assert all(running(job.worker.owner) <= most[job.worker.owner] for job in started)
        if dispatcher.acting.holding:
            assert dispatcher.idle == sum(max(slots[owner] - running(owner), 0) for owner in workers)

    check(change_limits())
    for _ in range(600):
        now, draw = now + chance.expovariate(5 * len(workers)), chance.random()
        if draw < 0.05:  # as a replica does with its leader's grant
            owner = chance.choice(list(workers))
            free = [worker for worker in workers[owner][: most[owner]] if not worker.jobs]
            if free and running(owner) < most[owner]:
                jobs.append(job := Job(1))
                check(dispatcher.charge(job, chance.choice(free), now))
        elif draw < 0.55:
            jobs.append(job := Job(chance.expovariate(1)))
            job.pin = chance.choice([None, None, None, 0])
            check(dispatcher.submit(job, now))
        elif draw < 0.92 and jobs:
            check(dispatcher.release(jobs.pop(chance.randrange(len(jobs))), now))
        elif draw < 0.95:
            dispatcher.probe(chance.choice(list(workers)), 2)
        elif draw < 0.98:
            check(change_limits())
        else:
            check(dispatcher.set_policy(chance.choice(["sjf", "fcfs", "lwl"]), None, now))
    while started := [job for job in jobs if job in dispatcher and job.started_at is not None]:
        check(dispatcher.release(started[0], now))
    assert dispatcher.outstanding == 0 and dispatcher.idle == sum(slots.values())


@pytest.mark.parametrize(("exact", "expected"), [(True, 0.5), (False, 1.0)])
def test_the_delay_in_order_agrees_with_theory_for_exponential_sizes(exact, expected):
    sizes = np.random.default_rng(1).exponential(size=20_000)
    assert delay_in_order(sizes, sizes if exact else np.ones(len(sizes))) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("concurrency", "work", "policy", "expected"),
    [
        (Concurrency(UNLIMITED), GOOD, "balanced", (64, Overlap.NONE)),
        (Concurrency(4), USELESS, "balanced", (4, Overlap.NONE)),
        (Concurrency(100), GOOD, "balanced", (64, Overlap.NONE)),
        (Concurrency(1), GOOD._replace(hop=0.05), "balanced", (1, Overlap.AHEAD)),
        (Concurrency(1), GOOD._replace(hop=0.001), "balanced", (1, Overlap.NONE)),
        (Concurrency(1), GOOD._replace(mean=0.001), "balanced", (64, Overlap.NONE)),
        (SHARING, GOOD, "balanced", (1, Overlap.BESIDE)),
        (SHARING._replace(cores=4), GOOD, "balanced", (4, Overlap.BESIDE)),
        (SHARING, USELESS, "balanced", (64, Overlap.NONE)),
        (SHARING, None, "balanced", (64, Overlap.NONE)),
        (SHARING, GOOD, "card", (64, Overlap.NONE)),
        (SHARING, GOOD, "fcfs", (64, Overlap.NONE)),
        (BATCHING, GOOD, "balanced", (64, Overlap.NONE)),
    ],
)
def test_jobs_are_held_back_only_where_that_pays(concurrency, work, policy, expected):
    (given,) = allowances([Known(64, concurrency)], work, POLICIES[policy])
    assert (given.slots, given.overlap) == expected


def test_beside_a_limited_backend_an_open_one_gets_only_its_share():
    refusing, unknown = allowances([Known(2, refuses_more=True), Known(64)], GOOD, POLICIES["balanced"])
    assert refusing == Allowance(2, 2) and unknown[:3] == (2, 64, Overlap.FAIR_SHARE)
