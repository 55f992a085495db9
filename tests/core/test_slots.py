"""Backends with several slots: their load and their limit count over all of them."""

import random
from collections import Counter

import pytest

from cardlb import Dispatcher, Job, Worker, parse_sizes, recipe
from cardlb.policies import POLICIES

SIZES = parse_sizes("weibull:mean=1,scv=10")
BY_ROLE_OR_CHANCE = ("card-multiband-rigid", "card-rigid", "sita-e", "sita-o", "round-robin", "random")


def slots_of(**counts):
    return {name: [Worker(name) for _ in range(count)] for name, count in counts.items()}


def offered(backends, **limits):
    return [worker for name, slots in backends.items() for worker in slots[: limits.get(name)]]


@pytest.mark.parametrize("tuned", [False, True])
@pytest.mark.parametrize("policy", [name for name in POLICIES if name not in BY_ROLE_OR_CHANCE])
def test_a_job_takes_the_least_loaded_backend(policy, tuned):
    chance, backends = random.Random(1), slots_of(a=4, b=4, c=8)
    thresholds = recipe(policy, SIZES, 16, 0.8) if tuned else None
    dispatcher, running = Dispatcher(offered(backends), policy, thresholds, draw=chance.random), []
    for now in range(1000):
        if running and (len(running) > 13 or chance.random() < 0.5):
            dispatcher.release(running.pop(chance.randrange(len(running))), now)
            continue
        busy = Counter(job.worker.owner for job in running)
        loads = {name: busy[name] / len(slots) for name, slots in backends.items()}
        (job,) = dispatcher.submit(Job(chance.weibullvariate(1, 0.4)), now)
        assert loads[job.worker.owner] == min(loads.values())
        running.append(job)


def test_a_faster_backend_takes_more():
    dispatcher = Dispatcher([Worker(name, speed) for name, speed in [("slow", 1), ("fast", 3)] * 8], "lwl")
    jobs = [job for _ in range(8) for job in dispatcher.submit(Job(1), 0)]
    assert Counter(job.worker.owner for job in jobs) == {"slow": 2, "fast": 6}


def test_no_job_stays_in_a_line_while_slots_are_to_spare():
    dispatcher = Dispatcher(offered(slots_of(a=2, b=2)), "least-connections")
    jobs = [Job(1) for _ in range(5)]
    for job in jobs:
        dispatcher.submit(job, 0)
    first, second, _ = (job for job in jobs[:4] if job.worker is not jobs[4].worker)
    assert [*dispatcher.release(first, 0.1), *dispatcher.release(second, 0.1)] == [jobs[4]]


@pytest.mark.parametrize("policy", POLICIES)
def test_a_backend_never_gets_a_job_at_its_limit_however_that_changes(policy):
    chance, backends = random.Random(policy), slots_of(a=4, b=3, c=1)
    limits = {name: len(slots) for name, slots in backends.items()}
    dispatcher = Dispatcher(offered(backends), policy, recipe(policy, SIZES, 8, 0.8), draw=chance.random)
    running, pins = [], {}

    def send(jobs):
        for job in jobs:
            running.append(job)
            assert sum(each.worker.owner == job.worker.owner for each in running) <= limits[job.worker.owner]
            assert pins.pop(job) in (None, job.worker.owner)

    for now in range(3000):
        if (action := chance.random()) < 0.1:
            limits = {name: chance.randint(name != "b", len(slots)) for name, slots in backends.items()}
            send(dispatcher.set_workers(offered(backends, **limits), now))
        elif action < 0.52:
            job = Job(chance.expovariate(1))
            job.pin = pins[job] = chance.choice(["a", None, None])
            send(dispatcher.submit(job, now))
        elif running:
            send(dispatcher.release(running.pop(chance.randrange(len(running))), now))
    while running:
        send(dispatcher.release(running.pop(), 3000))
    assert (pins, dispatcher.outstanding, dispatcher.idle) == ({}, 0, sum(limits.values()))


def test_an_owner_may_be_anything():
    dispatcher = Dispatcher([Worker(owner) for owner in [{"name": "a"}, {"name": "b"}] * 2], "fcfs")
    assert [dispatcher.submit(Job(1), 0)[0].worker.owner["name"] for _ in range(4)] == list("abab")
