"""Waiting jobs leave their line when what was believed turns out wrong, and only then."""

import heapq
import random

import pytest

from cardlb import Dispatcher, Job, Thresholds, Worker, parse_sizes, policy_names, recipe

ALL_TO_THE_LONGEST = Thresholds([0, 0, 0], [0, 0])


def submit(dispatcher, *sizes, now=0.0, pin=None):
    jobs = [Job(size) for size in sizes]
    for job in jobs:
        job.pin = pin
        dispatcher.submit(job, now)
    return jobs


@pytest.mark.parametrize("policy", policy_names())
def test_workers_that_join_share_the_backlog(policy):
    workers = [Worker(), Worker(), Worker()]
    dispatcher = Dispatcher(workers[:1], policy, recipe(policy, parse_sizes("discrete:sizes=1"), 3, 0.8))
    running = [submit(dispatcher, *[1] * 12)[0], *dispatcher.set_workers(workers, 0.5)]
    while running:
        job = running.pop(0)
        running += dispatcher.release(job, now := job.started_at + 1)
    assert (now, dispatcher.outstanding) == (4.5, 0)


def test_a_pinned_backlog_spreads_over_new_slots_of_its_owner_only():
    first, second, other = Worker("a"), Worker("a"), Worker("b")
    dispatcher = Dispatcher([first])
    _, waiting, _ = submit(dispatcher, 1, 1, 1, pin="a")
    assert list(dispatcher.set_workers([other, first, second], 0.5)) == [waiting]
    assert waiting.worker is second


def test_jobs_behind_a_late_one_go_to_idle_workers_even_against_the_rule():
    dispatcher = Dispatcher([Worker(), Worker(), Worker()], "card", ALL_TO_THE_LONGEST)
    late, *behind = submit(dispatcher, 1, 3, 2, 2)
    assert not dispatcher.advance(1.9)
    assert list(dispatcher.advance(2.1)) == behind[:2]
    assert list(dispatcher.release(behind[1], 4.1)) == behind[2:]
    assert late.worker.running is late


def test_a_stranded_job_moves_although_no_worker_is_ever_idle():
    dispatcher = Dispatcher([Worker(), Worker()], "lwl")
    late, running, stranded = submit(dispatcher, 0.5, 1, 5)
    assert stranded.worker is late.worker
    for now in range(1, 20):
        submit(dispatcher, 1, now=now - 0.5)
        (running,) = dispatcher.release(running, now)
        if running is stranded:
            break
    assert stranded.started_at < 4


def test_a_pinned_job_stays_and_holds_up_nobody():
    dispatcher = Dispatcher([Worker("a"), Worker("b"), Worker("c")], "card", ALL_TO_THE_LONGEST)
    _, pinned = submit(dispatcher, 1, 1, pin="a")
    (free,) = submit(dispatcher, 1)
    assert list(dispatcher.advance(5)) == [free]
    assert (pinned.worker.owner, pinned.started_at) == ("a", None)


@pytest.mark.parametrize(("overrun", "moves"), [(0.0, False), (0.5, True)])
def test_with_rough_estimates_a_worker_that_ends_early_fetches_a_job(overrun, moves):
    dispatcher = Dispatcher([Worker(), Worker()], "lwl")
    dispatcher.overrun = overrun
    _, early, waiting = submit(dispatcher, 5, 9, 1)
    assert list(dispatcher.release(early, 1)) == ([waiting] if moves else [])


@pytest.mark.parametrize(("policy", "at_once"), [("lwl", True), ("least-connections", False)])
def test_no_job_moves_for_lateness_once_sent_or_under_a_policy_blind_to_work(policy, at_once):
    dispatcher = Dispatcher([Worker(), Worker()], policy, send_at_once=at_once)
    late, other, waiting = submit(dispatcher, 1, 2, 1)
    assert not [*dispatcher.release(other, 2), *dispatcher.advance(100)]
    assert waiting.worker is late.worker


def test_with_exact_sizes_and_a_steady_pool_every_job_runs_where_it_was_placed():
    chance, sizes = random.Random(1), parse_sizes("lognormal:scv=10")
    workers = [Worker() for _ in range(4)]
    dispatcher = Dispatcher(workers, "card", recipe("card", sizes, 4, 0.9))
    now, ends, placed, waited = 0.0, [], {}, 0

    def run(jobs):
        for job in jobs:
            assert placed.setdefault(job, job.worker) is job.worker
            heapq.heappush(ends, (job.started_at + job.size, id(job), job))

    for _ in range(5000):
        now += chance.expovariate(3.6)
        while ends and ends[0][0] <= now:
            end, _, job = heapq.heappop(ends)
            run(dispatcher.release(job, end))
        run(dispatcher.set_workers(workers, now))
        run(dispatcher.submit(job := Job(chance.lognormvariate(-1.2, 1.55)), now))
        placed[job], waited = job.worker, waited + (job.started_at is None)
    assert waited > 1000
