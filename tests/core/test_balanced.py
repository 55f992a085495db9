"""The order of `balanced`, and classes in the held queue."""

import math
import random

import numpy as np
import pytest

from cardlb import Dispatcher, Empirical, Job, Thresholds, Worker, parse_sizes, recipe
from cardlb.held.queue import HeldQueue
from cardlb.policies import POLICIES


def limits(patience, setback=0):
    return Thresholds([1, 50], [math.inf, math.inf, patience, setback])


def next_after(jobs, thresholds, later=None):
    """The size that starts first, of jobs given by size and arrival."""
    dispatcher = Dispatcher([Worker()], "balanced", thresholds)
    (running,) = dispatcher.submit(Job(1), 0)
    for size, now in jobs:
        dispatcher.submit(Job(size), now)
    dispatcher.set_policy("balanced", later or thresholds, now)
    return dispatcher.release(running, now)[0].size


@pytest.mark.parametrize(("arrival", "first"), [(5.9, 1), (6.1, 10)])
def test_a_small_job_overtakes_only_within_its_head_start(arrival, first):
    assert 10 * (math.log(2) - math.log(1.1)) == pytest.approx(6, abs=0.05)
    assert next_after([(10, 0), (1, arrival)], limits(10)) == first


@pytest.mark.parametrize(("arrival", "first"), [(99, 40), (101, 60)])
def test_the_very_largest_jobs_are_put_back_for_a_bounded_time(arrival, first):
    assert next_after([(60, 0), (40, arrival)], limits(0, setback=100)) == first


def test_jobs_of_size_zero_cannot_starve_another():
    assert next_after([(10, 0), (0, 140)], limits(10)) == 10


@pytest.mark.parametrize(("before", "after", "first"), [(0, 10, 1), (10, 0, 10), (0, math.inf, 1)])
def test_waiting_jobs_follow_new_thresholds(before, after, first):
    assert next_after([(10, 0), (1, 1)], limits(before), limits(after)) == first


def test_with_no_thresholds_it_is_fcfs():
    assert next_after([(10, 0), (1, 1e-9)], None) == 10
    assert next_after([(10, 0), (1, 1e-9)], POLICIES["balanced"].as_fallback(1)) == 10


def test_a_few_jobs_are_too_few_to_put_any_back():
    sizes = parse_sizes("weibull:scv=10")
    few = Empirical([1] * 99 + [500])
    assert recipe("balanced", few, 2, 0.95).work_limits[3] == pytest.approx(0, abs=1e-9)
    sample = sizes.sample(np.random.default_rng(1), 10_000)
    assert recipe("balanced", Empirical(sample[1:]), 2, 0.95).work_limits[3] == 0
    assert recipe("balanced", Empirical(sample), 2, 0.95).work_limits[3] > 0
    largest = recipe("balanced", sizes, 2, 0.95).size_cuts[1]
    assert sizes.moment_below(0, largest) == pytest.approx(0.9995)


def test_no_worker_is_kept_free_while_a_lower_class_waits_behind_a_large_job():
    dispatcher = Dispatcher([Worker(), Worker()], "reserve", Thresholds(work_limits=[1, 2]))
    running, urgent, batch = Job(100), Job(100), Job(1)
    urgent.priority_class = 1
    started = [list(dispatcher.submit(job, 0)) for job in (running, urgent, batch)]
    assert started == [[running], [], [urgent]]


def test_the_queue_agrees_with_sorting():
    chance, queue, keys = random.Random(1), HeldQueue(), {}
    for step in range(3000):
        if chance.random() < 0.52 or not keys:
            job = Job(step)
            job.priority_class, keys[job] = chance.randint(-1, 1), chance.randint(0, 5)
            queue.add(job, keys[job])
        elif chance.random() < 0.05:
            keys = {job: chance.randint(0, 5) for job in keys}
            queue.reorder(keys.get)
        else:
            queue.remove(job := chance.choice([queue.first(), queue.last(), *keys]))
            del keys[job]
        if keys:
            assert queue.first() is min(keys, key=lambda job: (-job.priority_class, keys[job]))
            assert queue.last() is min(keys, key=lambda job: (job.priority_class, -job.size))
            assert list(queue) == list(keys)
