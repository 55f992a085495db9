"""Jobs that only one owner's workers may run."""

import random
from collections import Counter

import pytest

from cardlb import Dispatcher, Job, Worker, policy_names


def pinned(size, pin):
    job = Job(size)
    job.pin = pin
    return job


@pytest.mark.parametrize("policy", policy_names())
def test_pins_hold_and_no_worker_rests_while_a_held_job_could_run_on_it(policy):
    chance, workers = random.Random(1), [Worker(owner) for owner in "aabc"]
    dispatcher, jobs, ran = Dispatcher(workers, policy), [], 0
    for now in range(3000):
        move = chance.random()
        if move < 0.5:
            jobs.append(pinned(chance.expovariate(1), chance.choice([None, "a", "b", "c"])))
            started = dispatcher.submit(jobs[-1], now)
        elif move < 0.97:
            running = [job for job in jobs if job.started_at is not None]
            if not (endable := running if move < 0.9 else jobs):
                continue
            jobs.remove(job := chance.choice(endable))
            started = dispatcher.release(job, now)
        elif move < 0.985:
            started = dispatcher.set_workers(chance.sample(workers, chance.randint(0, 4)), now)
        else:
            started = dispatcher.set_policy(chance.choice([policy, "sjf"]), None, now)
        ran += len(started)
        assert all(job.pin in (None, job.worker.owner) for job in started)
        busy = Counter(job.worker.owner for job in jobs if job.started_at is not None)
        resting = Counter(worker.owner for worker in dispatcher.workers) - busy
        assert not any(resting and job.pin in (None, *resting) for job in dispatcher.held)
        assert dispatcher.outstanding == len(jobs)
    assert ran > 300


@pytest.mark.parametrize(("max_wait", "order"), [(99, [1, 2, 3, 4]), (1, [4, 3, 1, 2])])
def test_pinned_and_free_jobs_go_in_one_order(max_wait, order):
    dispatcher = Dispatcher([Worker("a")], "sjf")
    dispatcher.max_wait = max_wait
    (running,), seen = dispatcher.submit(Job(1), 0), []
    for now, (size, pin) in enumerate([(4, "a"), (3, None), (1, "a"), (2, None)]):
        dispatcher.submit(pinned(size, pin), now)
    for _ in order:
        (running,) = dispatcher.release(running, 10)
        seen.append(running.size)
    assert seen == order
