"""Under a light load, jobs that leave work behind are spread, and ordinary ones take the fastest worker."""

import itertools
from collections import Counter

import pytest

from cardlb_service.pool.ticket import Ticket
from tests.service.rig import until
from tests.service.routing.tasks import where

ROUTES = [
    {"path": "/tasks", "remember": "json:id"},
    {"path": "/tasks/*", "affinity": "path:2", "slot": False},
    {"path": "/session", "affinity": "cookie"},
]

HANDSHAKE = ("Connection: Upgrade", "Upgrade: websocket")


def answer_in(rigs, backend, seconds, status=200, kind=b"application/json"):
    """The time passes on the proxies' clocks, so it is long beside any jitter but costs the test nothing."""
    numbers = itertools.count(backend.port * 1000)

    async def answer(request, writer):
        for rig in rigs:
            rig.clock.offset += seconds
        body = b'{"id": %d}' % next(numbers)
        code = 202 if request.head.target == b"/accepted" else status
        head = b"HTTP/1.1 %d \r\nContent-Type: %b\r\nContent-Length: %d\r\n\r\n" % (code, kind, len(body))
        writer.write(head + body)

    backend.reply = answer
    backend.gate.set()


@pytest.fixture
def start(rig, replicas):
    async def start(setup, **settings):
        """`setup` is "alone", or the queue that two replicas have."""
        if setup != "alone":
            return await replicas(2, 3, setup, routes=ROUTES, **settings)
        await rig.start(*[await rig.backend() for _ in range(3)], routes=ROUTES, **settings)
        return [rig]

    return start


async def shares(group, count, *request):
    """How many of these requests, sent one by one, each backend gets."""
    homes = Counter([where(await group[number % len(group)].ask(*request)) for number in range(count)])
    return [homes[backend.url] for backend in group[0].backends]


async def learn_from(group, count, *request):
    await shares(group, count, *request)
    for rig in group:
        await until(lambda each=rig: each.proxy.pool.learning.plan.recent or each.skip(0.1))


def speeds(rig):
    return [rig.seen(backend).speed for backend in rig.backends]


@pytest.mark.parametrize("setup", ["alone", "proxy"])
@pytest.mark.parametrize(("path", "status"), [("/tasks", 202), ("/tasks", 200), ("/accepted", 202)])
async def test_a_quicker_acknowledgement_is_no_speed_and_draws_no_more_tasks(rig, start, setup, path, status):
    group = await start(setup)
    for backend, seconds in zip(rig.backends, (0.2, 0.3, 0.32), strict=True):
        answer_in(group, backend, seconds, status)
    await learn_from(group, 90, "POST", path)
    assert await shares(group, 30, "POST", path) == [10, 10, 10]
    assert speeds(rig) == [1, 1, 1]


@pytest.mark.parametrize("setup", ["alone", "proxy"])
@pytest.mark.parametrize(("status", "speed"), [(200, 2), (202, 1)])
async def test_a_stream_whose_id_is_remembered_is_the_job_and_shows_a_speed(rig, start, setup, status, speed):
    group = await start(setup)
    for backend, seconds in zip(rig.backends, (0.4, 0.2, 0.4), strict=True):
        answer_in(group, backend, seconds, status, b"application/x-ndjson")
    await learn_from(group, 90, "POST", "/tasks")
    assert speeds(rig) == pytest.approx([1, speed, 1], rel=0.2)


async def test_ordinary_jobs_still_find_the_fastest_worker_and_tasks_go_by_its_speed(rig, start):
    group = await start("alone")
    for backend, seconds in zip(rig.backends, (0.4, 0.2, 0.4), strict=True):
        answer_in(group, backend, seconds)
    await learn_from(group, 90, "POST", "/render")
    assert await shares(group, 10, "POST", "/render") == [0, 10, 0]
    assert await shares(group, 40, "POST", "/tasks") == pytest.approx([10, 20, 10], abs=2)


@pytest.mark.parametrize(
    ("setup", "policy"),
    [
        ("alone", "card"),
        ("alone", "balanced"),
        ("alone", "lwl"),
        ("proxy", "card"),
        ("proxy", "balanced"),
        ("worker", "card"),
    ],
)
async def test_all_that_leaves_work_behind_is_spread_beside_a_faster_worker(rig, start, setup, policy):
    group = await start(setup, policy=policy)
    specs = [
        {"url": backend.url, "speed": speed} for backend, speed in zip(rig.backends, (1, 2, 1), strict=True)
    ]
    for replica in group:
        replica.settings["backends"] = specs
        replica.server.commands.reload()
    for backend in rig.backends:
        answer_in(group, backend, 0)
    await shares(group, 4, "POST", "/accepted")
    for request in [
        ("POST", "/tasks"),
        ("POST", "/accepted"),
        ("GET", "/session"),
        ("GET", "/ws", *HANDSHAKE),
    ]:
        assert await shares(group, 16, *request) == pytest.approx([4, 8, 4], abs=2), request


async def test_a_task_does_not_wait_for_its_turn_at_a_busy_worker(rig, start):
    group = await start("alone", policy="fcfs")
    for backend in rig.backends:
        backend.gate.clear()
    await rig.submit("POST", "/render")
    await until(lambda: any(backend.requests for backend in rig.backends))
    for backend in rig.backends:
        if not backend.requests:
            answer_in(group, backend, 0)
    assert sorted(await shares(group, 10, "POST", "/tasks")) == [0, 5, 5]


async def test_a_turn_does_not_pass_a_lowered_limit(bench):
    pool = (bench := bench("abc", slots=2, policy="fcfs")).pool
    jobs = [bench.submit() for _ in range(6)]
    pool.configure(pool.settings.model_copy(update={"slots": 1}))
    for job in jobs:
        if bench.running[job] != "a" or job.worker is bench.backend("a").workers[0]:
            bench.finish(job)
    for _ in range(4):
        task = Ticket(1.0, lambda backend, now: None)
        task.leaves_work = True
        pool.submit(task, bench.now)
        assert task.worker.owner is not bench.backend("a")
        pool.release(task, bench.now)
