"""Where and when the dispatcher starts a job that is warm on some backends."""

import random
from collections import Counter

import pytest

from cardlb import Dispatcher, Job, Worker
from cardlb.capacity.overlap_rules import Overlap
from cardlb.capacity.overlaps import Spares
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.warmth.marks import ColdCost, chain_of_value

SWAP = 10.0
POLICIES = ["fcfs", "sjf", "balanced", "card", "lwl"]


def job(model, size=1.0, priority=0):
    made = Job(size)
    made.marks, made.priority_class = {1: chain_of_value(model.encode())}, priority
    return made


def pool(models, policy="fcfs", slots=1, concurrency=None, **options):
    """Each backend is named for the model that it has loaded."""
    workers = [Worker(model) for _ in range(slots) for model in models]
    dispatcher = Dispatcher(workers, policy, **options)
    dispatcher.weigh_warmth([ColdCost(1, SWAP, 1)], dict.fromkeys(models, concurrency) if concurrency else {})
    for worker in workers[: len(models)]:
        dispatcher.charge(loading := job(worker.owner), worker, 0)
        dispatcher.release(loading, 0)
    return dispatcher


def submit(dispatcher, *details, now=0.0, **more):
    dispatcher.submit(made := job(*details, **more), now)
    return made


def where(made):
    return made.worker.owner if made.started_at is not None else None


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("backends", [3, 300])
def test_a_job_takes_the_idle_backend_that_is_warm(policy, backends):
    dispatcher = pool(models := [f"m{number}" for number in range(backends)], policy)
    assert [where(submit(dispatcher, model)) for model in models[::-1]] == models[::-1]


@pytest.mark.parametrize("policy", POLICIES)
def test_it_waits_behind_a_short_job_but_not_behind_a_long_one(policy):
    dispatcher = pool("abc", policy)
    short, _ = submit(dispatcher, "a", 2), submit(dispatcher, "b", 100)
    waits, swaps = submit(dispatcher, "a"), submit(dispatcher, "b")
    assert (where(waits), where(swaps), swaps.worker.work(0)) == (None, "c", 1 + SWAP)
    assert (list(dispatcher.release(short, 2)), where(waits), waits.cold) == ([waits], "a", 0)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_popular_model_spreads_over_as_many_backends_as_it_needs(policy):
    def backends_used(jobs):
        dispatcher = pool("abcdef", policy)
        return len({where(submit(dispatcher, "a", 5)) for _ in range(jobs)} - {None})

    assert 1 == backends_used(2) < backends_used(12) <= backends_used(200) == 6


@pytest.mark.parametrize("policy", POLICIES)
def test_the_wait_for_a_warm_backend_that_hangs_is_bounded(policy):
    dispatcher = pool("ab", policy)
    _, waits = submit(dispatcher, "a"), submit(dispatcher, "a")
    assert next(now for now in range(1000) if dispatcher.advance(now)) < 10 * SWAP and where(waits) == "b"


def test_a_warm_job_overtakes_but_a_rare_model_waits_only_so_long():
    dispatcher = pool("a")
    running, rare, now = submit(dispatcher, "a"), submit(dispatcher, "b"), 0
    while running is not rare:
        submit(dispatcher, "a", now=now)
        (running,) = dispatcher.release(running, now := now + 1)
    assert SWAP < now < 30 * SWAP


@pytest.mark.parametrize("reason", ["class", "max_wait", "size"])
def test_nothing_overtakes_a_higher_class_an_overdue_job_or_a_much_smaller_one(reason):
    dispatcher = pool("a", "sjf" if reason == "size" else "fcfs")
    dispatcher.max_wait = 0.5 if reason == "max_wait" else 1e9
    running, cold = submit(dispatcher, "a"), submit(dispatcher, "b", priority=reason == "class")
    submit(dispatcher, "a", 1000)
    assert list(dispatcher.release(running, 1)) == [cold]


def test_a_job_that_waits_for_its_backend_keeps_no_other_from_an_idle_one():
    dispatcher = pool("ab")
    _, waits, plain = submit(dispatcher, "a"), submit(dispatcher, "a"), Job(1.0)
    assert (list(dispatcher.submit(plain, 0)), where(waits)) == ([plain], None)


def test_a_backend_that_was_out_of_service_is_cold():
    dispatcher = pool("ab")
    workers = list(dispatcher.workers)
    dispatcher.set_workers(workers[1:], 0)
    dispatcher.set_workers(workers, 0)
    assert (submit(dispatcher, "b").cold, submit(dispatcher, "a").cold) == (0, SWAP)


def test_workers_that_queue_for_themselves_get_their_models():
    dispatcher = pool("abc", "card", send_at_once=True)
    assert "".join(submit(dispatcher, model).worker.owner for model in "abacabba") == "abacabba"


@pytest.mark.parametrize("policy", ["fcfs", "card"])
def test_a_backend_that_batches_takes_more_of_its_model_than_one_that_shares_its_time(policy):
    def before_it_spreads(slowdown):
        dispatcher = pool("ab", policy, 64, Concurrency(UNLIMITED, 1, slowdown))
        return next(count for count in range(65) if where(submit(dispatcher, "a", 5)) == "b")

    assert 1 < before_it_spreads(1.0) < before_it_spreads(0.2)


def test_a_short_job_starts_beside_a_long_one_only_where_it_is_warm():
    dispatcher, sharing = pool("ab", "sjf"), Concurrency(UNLIMITED, 1, 1.0)
    spares = {each: Spares([Worker(each)], Overlap.BESIDE, sharing) for each in "ab"}
    dispatcher.set_workers(list(dispatcher.workers), 0, _spares=spares)
    submit(dispatcher, "a", 50), submit(dispatcher, "b", 50)
    assert where(submit(dispatcher, "b")) == "b"


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize("slots", [1, 3])
def test_under_any_events_every_job_runs_once_and_the_ledger_ends_at_zero(policy, slots):
    for seed in range(10):
        chance, dispatcher, now = random.Random(seed), pool("abcd", policy, slots), 0.0
        workers, jobs, starts = list(dispatcher.workers), [], Counter()
        for _ in range(300):
            now, roll = now + chance.expovariate(1), chance.random()
            if roll < 0.5:
                jobs.append(
                    made := job(chance.choice("abcdef"), chance.expovariate(0.3), chance.randrange(2))
                )
                made.pin = chance.choice([None] * 8 + ["a"])
                starts.update(dispatcher.submit(made, now))
            elif roll < 0.93 and jobs:
                starts.update(dispatcher.release(jobs.pop(chance.randrange(min(len(jobs), 6))), now))
            elif roll < 0.97:
                out = chance.choice("abcdxy")
                starts.update(dispatcher.set_workers([each for each in workers if each.owner != out], now))
            else:
                dispatcher.weigh_warmth([ColdCost(1, SWAP, chance.randint(1, 3))][: chance.randrange(3)], {})
        for _ in range(5000):
            starts.update(dispatcher.advance(now := now + 5))
            for made in [each for each in jobs if each in dispatcher and where(each)]:
                starts.update(dispatcher.release(made, now))
            if not dispatcher.outstanding:
                break
        assert set(starts.values()) == {1} and starts.keys() >= set(jobs)
        assert [each.work(now) for each in workers] == [0] * len(workers) and dispatcher.waiting_size == 0
