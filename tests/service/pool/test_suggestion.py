"""When a queue counts as only growing, and to which pools `slots` is then suggested."""

import heapq
import math

import numpy as np
import pytest

from cardlb import Dispatcher, Job, Worker, recipe
from cardlb.distributions import Weibull
from cardlb_service.config.settings import Config
from cardlb_service.pool.telling.growth import Growth, Reading
from tests.service.rig import until


def first_alarm(policy, workers, load, scv, jobs):
    """The number of jobs by which the queue was said to only grow, if it ever was. The mean size is 1 s."""
    random, sizes = np.random.default_rng(1), Weibull(1, scv)
    thresholds = recipe(policy, sizes, workers, min(load, 0.95))
    dispatcher, growth = Dispatcher([Worker() for _ in range(workers)], policy, thresholds), Growth()
    arrivals = np.cumsum(random.exponential(1 / load / workers, jobs)).tolist()
    ends, tick = [(math.inf, 0, None)], 0

    def run(started, now):
        for job in started:
            heapq.heappush(ends, (now + job.size, id(job), job))

    for number, (arrival, size) in enumerate(zip(arrivals, sizes.sample(random, jobs).tolist(), strict=True)):
        while (now := min(ends[0][0], tick)) < arrival:
            if now < tick:
                run(dispatcher.release(heapq.heappop(ends)[2], now), now)
                continue
            run(dispatcher.advance(now), now)
            outstanding, waiting, tick = dispatcher.outstanding, dispatcher.waiting, tick + 1
            busy = (outstanding - waiting) / workers
            growth.observe(now, Reading(number - outstanding, waiting, dispatcher.waiting_size, busy))
            if growth.only_grows:
                return number
        run(dispatcher.submit(Job(size), arrival), arrival)
    return None


@pytest.mark.parametrize(("policy", "workers"), [("fcfs", 1), ("card", 4), ("balanced", 2)])
def test_overload_is_told_from_the_bursts_of_a_high_load(policy, workers):
    assert [first_alarm(policy, workers, 0.85, scv, 15_000) for scv in (1, 10, 100)] == [None] * 3
    assert all(first_alarm(policy, workers, 2, scv, 4000) for scv in (1, 10))


def verdicts(waiting, ended=lambda second: 10 * second, busy=1.0):
    growth = Growth()
    return [
        growth.observe(second, Reading(ended(second), jobs, jobs, busy)) or growth.only_grows
        for second, jobs in enumerate(waiting)
    ]


def test_it_takes_time_and_ended_jobs_and_busy_backends():
    rising = range(1, 200)
    assert 60 < verdicts(rising).index(True) < 70
    assert not any(verdicts(rising, ended=lambda second: 0))  # behind one huge job
    assert not any(verdicts(rising, busy=0.5))
    assert not any(verdicts([*range(1, 5000, 100), *range(5000, 0, -10)]))


def test_it_holds_while_the_queue_is_at_a_limit_and_ends_as_it_drains():
    found = verdicts([*range(1, 101), *[100] * 200, *range(100, 0, -1)])
    assert all(found[100:350])
    assert not any(found[351:])


async def overload(made, steps=20):
    """Twice as many jobs come as end."""
    made.pool.learning.tick = lambda now: None
    for _ in range(steps):
        for _ in range(30):
            made.submit()
            made.submit()
            made.finish(next(each for each in made.running if each.worker.running is each))
        await made.advance(5)


async def test_the_log_suggests_once_and_again_only_after_an_hour(bench, caplog):
    made = bench(policy="fcfs")
    await overload(made, 30)
    assert 'set slots = "auto" or a number. If not, more backends' in made.pool.suggestion.text
    assert caplog.messages.count(made.pool.suggestion.text) == 1
    await made.advance(3600)
    assert caplog.messages.count(made.pool.suggestion.text) == 2
    made.pool.configure(made.pool.settings.model_copy(update={"slots": 1}))
    await made.advance(1)
    assert made.pool.suggestion.text is None


async def test_clients_that_give_up_do_not_hide_an_overload(bench):
    made = bench(policy="fcfs")
    made.pool.learning.tick = lambda now: None
    for _ in range(20):
        for _ in range(30):
            made.submit()
            made.submit()
            made.finish(next(each for each in made.running if each.worker.running is each))
        for ticket in list(made.pool.dispatcher.held)[:-10]:
            made.pool.release(ticket, made.now)
        await made.advance(5)
    assert made.pool.waiting == 10 and "keeps growing" in made.pool.suggestion.text


async def test_a_higher_max_slots_is_suggested_while_jobs_wait_for_it(bench, caplog):
    made = bench(slots="auto", max_slots=3)
    tickets = [made.submit() for _ in range(7)]
    await made.advance(1)
    assert made.pool.suggestion.text is None
    await made.advance(3)
    assert "each backend has 3 at once" in made.pool.suggestion.text in caplog.messages
    made.finish(tickets[0])
    await made.advance(1)
    assert made.pool.suggestion.text is None


async def test_auto_is_not_suggested_to_a_policy_that_would_refuse_it(bench):
    made = bench("a", policy="round-robin")
    await overload(made)
    assert "auto" not in made.pool.suggestion.text


@pytest.mark.parametrize(
    ("top", "own", "suggested"),
    [
        ({}, {}, True),
        ({"backends": [{"url": "other", "slots": 2}]}, {}, True),
        ({"slots": 1}, {}, False),
        ({}, {"slots": 1}, False),
        ({}, {"backends": [{"url": "a", "slots": 1, "discover": False}]}, False),
        ({}, {"queue": "worker"}, False),
    ],
)
async def test_only_a_pool_with_slots_set_nowhere_gets_it(bench, top, own, suggested):
    made = bench("a", policy="lwl", queue=own.get("queue", "proxy"))
    pool = {"backends": made.pool.settings.backends, "policy": "lwl"} | own
    made.pool.configure(Config(**top, pools={"large": pool}).pool("large"))
    await overload(made)
    assert bool(made.pool.suggestion.text) == suggested


async def test_a_replica_with_no_job_of_its_own_sees_the_shared_queue_grow(replicas):
    busy, quiet = await replicas(queue="proxy", backends=1, policy="fcfs", learning={"tune": False})
    pool, (backend,) = quiet.proxy.pool, busy.backends
    await busy.submit("POST", body=b"job")
    await until(lambda: backend.requests)
    for waiting in range(1, 19):
        await busy.submit("POST", body=b"job")
        await until(
            lambda waiting=waiting: pool.shared.outstanding == waiting + 1 == pool.learning.jobs % 100
        )
        pool.learning.jobs += 100  # as if so many more had come and ended
        quiet.skip(4)
    assert (pool.outstanding, pool.shared.running) == (0, 1)
    assert "keeps growing" in (await quiet.state())["suggestion"]
    backend.gate.set()
    await until(lambda: pool.suggestion.text is None)
