"""Shortcuts that keep a choice cheap among many workers."""

import heapq
import random

import pytest

from cardlb import Dispatcher, Job, Worker, parse_sizes, recipe
from cardlb.capacity.ranking import Ranking


def test_the_ranking_is_exact_while_jobs_keep_to_their_estimates():
    chance, workers = random.Random(1), [Worker() for _ in range(200)]
    ranking = Ranking(workers)
    for now in range(2000):
        worker = chance.choice(workers)
        if worker.running is None:
            worker.start(Job(chance.uniform(2000, 9000)), now)
        elif worker.line or chance.random() < 0.7:
            worker.enqueue(Job(chance.uniform(0, 500)))
        else:
            worker.running = None
        ranking.changed[worker] = None
        busy = sorted((each for each in workers if each.running), key=lambda each: each.work(now))
        rank = chance.randrange(len(busy))
        assert ranking.at(rank, now, 0.0) is busy[rank]


def test_a_job_that_is_long_overdue_does_not_pass_for_the_least_work():
    workers = [Worker() for _ in range(50)]
    dispatcher = Dispatcher(workers, "lwl")
    for size in [1, *range(100, 150)]:
        dispatcher.submit(Job(size), 0)
    dispatcher.submit(job := Job(1), 90)
    assert job.worker is workers[1]


class Counted(Worker):
    readings = 0

    def work(self, now, overrun=0.0):
        Counted.readings += 1
        return super().work(now, overrun)


@pytest.mark.parametrize("policy", ["card", "lwl", "reserve", "balanced"])
@pytest.mark.parametrize("noise", [0, 1])
def test_in_an_overload_a_job_reads_few_workers_and_every_job_ends(policy, noise):
    count, chance, ends, ended = 500, random.Random(1), [], 0
    thresholds = recipe(policy, parse_sizes("weibull:scv=1"), count, 0.98)
    dispatcher = Dispatcher([Counted() for _ in range(count)], policy, thresholds, draw=chance.random)
    dispatcher.overrun, Counted.readings = noise, 0

    def start(jobs, now):
        for job in jobs:
            heapq.heappush(ends, (now + job.size * chance.lognormvariate(0, noise), id(job), job))

    for now in [*(number / count / 1.3 for number in range(4000)), float("inf")]:
        while ends and ends[0][0] <= now:
            end, _, job = heapq.heappop(ends)
            start(dispatcher.release(job, end), end)
            ended += 1
        if now < float("inf"):
            start(dispatcher.submit(Job(chance.expovariate(1)), now), now)
    assert ended == 4000
    assert Counted.readings / ended < count / 10
