"""Jobs that are sent at once to wait in their worker, beside others."""

import math
import random

import pytest

from cardlb import Job, Thresholds, Worker, polling
from cardlb.proxy_dispatcher import ProxyDispatcher


def task(size):
    job = Job(size)
    job.at_once = True
    return job


@pytest.mark.parametrize("policy", ["card", "lwl", "balanced", "fcfs"])
def test_each_is_sent_once_and_at_once_to_the_least_work(policy):
    dispatcher, turns = ProxyDispatcher([Worker("a"), Worker("b")], policy), []
    dispatcher.tell_turns_to(lambda job, now: turns.append(job))
    jobs = [task(size) for size in (9, 1, 1, 1)]
    assert [list(dispatcher.submit(job, 0)) for job in jobs] == [[job] for job in jobs]
    assert [job.worker.owner for job in jobs] == list("abbb")
    assert not dispatcher.release(jobs[1], 1) and turns == [jobs[2]] and jobs[2].started_at == 1


def test_under_a_held_policy_card_keeps_a_worker_for_small_ones():
    dispatcher = ProxyDispatcher([Worker("a"), Worker("b")], "fcfs")
    dispatcher.place_sent_by(Thresholds([1, 2], [0.5]))
    first, second = task(10), task(10)
    for job in (first, second):
        dispatcher.submit(job, 0)
    assert first.worker is second.worker and dispatcher.idle == 1


def test_a_backends_oldest_takes_whichever_of_its_slots_comes_free():
    dispatcher = ProxyDispatcher([Worker("a"), Worker("a")], "lwl")
    long, short, waiting = task(9), task(1), task(1)
    for moment, job in enumerate((long, short, waiting)):
        dispatcher.submit(job, moment / 10)
    dispatcher.release(long, 0.5)
    assert (waiting.worker, waiting.started_at) == (long.worker, 0.5)


@pytest.mark.parametrize("seed", range(8))
def test_none_ever_moves_or_is_sent_twice_and_no_other_job_is_sent_beside_one(seed):
    chance, workers = random.Random(seed), [Worker(owner) for owner in "aabc"]
    dispatcher, jobs, sent, now = ProxyDispatcher(workers, "lwl"), [], {}, 0.0
    dispatcher.overrun = 0.5
    for _ in range(2000):
        now, roll = now + chance.expovariate(3), chance.random()
        if roll < 0.46:
            jobs.append(chance.choice([task, Job])(chance.expovariate(1)))
            started = dispatcher.submit(jobs[-1], now)
        elif roll < 0.93 and jobs:
            started = dispatcher.release(jobs.pop(chance.randrange(len(jobs))), now)
        elif roll < 0.96:
            started = dispatcher.set_policy(chance.choice(["fcfs", "card", "lwl", "random"]), None, now)
        else:
            started = dispatcher.set_workers(chance.sample(workers, chance.randint(0, 4)), now)
        for job in started:
            assert job not in sent and (job.at_once or job.worker.running is job)
            sent[job] = job.worker.owner
        assert all(job.worker.owner == sent[job] for job in jobs if job in sent)
        assert all(worker.running or not worker.line for worker in workers)
        assert not dispatcher.usable_workers or all(job in sent for job in jobs if job.at_once)


@pytest.mark.parametrize("sigma", [0.05, 0.5, 1.5])
def test_a_few_polls_tell_the_mean_time(sigma):
    chance, polls, true, told = random.Random(1), 0, 0.0, 0.0
    for _ in range(4000):
        seconds = math.exp(chance.gauss(-(sigma**2) / 2, sigma))
        running_at, age = 0.0, polling.first_poll(1.0, sigma, chance.random())
        while (polls := polls + 1) and age < seconds:
            running_at, age = age, polling.next_poll(age, sigma, sparing=False)
        true, told = true + seconds, told + polling.likely_seconds(running_at, age, 1.0, sigma)
    assert polls / 4000 < 3 and told / true == pytest.approx(1, abs=0.07)
