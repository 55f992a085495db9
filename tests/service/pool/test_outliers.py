"""Backing off a backend whose refusals or errors stand out."""

import random

import pytest

from cardlb_service.wire.heads import RequestHead


def sender(key):
    return {"request": RequestHead(b"POST / HTTP/1.1\r\nHost: a\r\nAuthorization: %b\r\n\r\n" % key)}


async def play(pool, jobs, answer, gap):
    """A job takes 1 s, and a refusal no time. Returns the refusing backends, and those ever backed off."""
    refusals, backed_off, jobs = [], set(), list(jobs)
    while jobs or pool.running or pool.pool.waiting:
        if jobs:
            pool.submit(**sender(jobs.pop(0)))
        while ticket := next(
            (t for t in pool.running if t.tag is None or t.started_at + 1 <= pool.now), None
        ):
            status = answer(pool.running[ticket], ticket) if ticket.tag is None else 200
            if ticket.tag is None and status == 200:
                ticket.tag = 1
            elif (name := pool.finish(ticket, status)) and status != 200:
                refusals.append(name)
            backed_off |= {backend.hostname for backend in pool.pool.backends if backend.backed_off}
        pool.now += gap if jobs else 0.25
        pool.pool.backends.tick(pool.now)
    return refusals, backed_off


@pytest.mark.parametrize("gap", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize("status", [429, 529])
@pytest.mark.parametrize("policy", ["card", "least-connections", "round-robin", "sjf"])
async def test_one_of_three_that_refuses_at_once_draws_few_jobs(bench, policy, status, gap):
    pool = bench("abc", policy=policy)
    refusals, backed_off = await play(pool, [b"x"] * 60, lambda name, _: status if name == "a" else 200, gap)
    assert (len(refusals) <= 10, backed_off, pool.backend("a").healthy) == (True, {"a"}, True)


async def test_errors_that_never_come_five_in_a_row_stand_out_too(bench):
    pool, turns = bench("abc"), iter([500, 500, 200] * 99)
    _, backed_off = await play(pool, [b"x"] * 99, lambda name, _: next(turns) if name == "a" else 200, 0.4)
    assert backed_off == {"a"}


@pytest.mark.parametrize(("share", "gap"), [(1, 0.01), (0.9, 0.05), (0.5, 0.2), (0.1, 0.4)])
async def test_one_clients_refusals_back_no_one_off(bench, share, gap):
    draw, pool = random.Random(1), bench("abc")
    jobs = [b"good"] * 2 + [b"over" if draw.random() < share else b"good" for _ in range(1000)]

    def answer(name, ticket):
        return 429 if ticket.request.fields[b"authorization"] == b"over" else 200

    assert (await play(pool, jobs, answer, gap))[1] == set()


async def test_a_fellows_refusal_clears_a_backend_at_once(bench):
    pool = bench("ab")
    long = pool.submit(100)
    for _ in range(5):
        pool.finish(pool.submit(), 429)
    waiting = pool.submit()
    assert pool.backend("b").backed_off
    pool.finish(long)
    assert (pool.finish(waiting, 429), pool.backend("b").usable) == ("a", True)


async def test_it_returns_with_one_slot_until_it_has_served_a_job(bench):
    pool = bench("ab", slots=3)
    for _ in range(5):
        pool.pool.backends.report_status(pool.backend("a"), 429, pool.submit())
        pool.pool.release(pool.running.popitem()[0], pool.now)
    await pool.advance(1)
    tickets = [pool.submit() for _ in range(4)]
    assert sorted(pool.running.values()) == ["a", "b", "b", "b"]
    pool.finish(next(ticket for ticket in tickets if pool.running[ticket] == "a"))
    assert len(pool.pool.dispatcher.workers) == 6


async def test_the_last_backend_is_used_though_it_is_backed_off(bench):
    pool = bench("ab")
    pool.submit(100)
    for _ in range(5):
        pool.finish(pool.submit(), 429)
    pool.pool.backends.set_enabled(pool.backend("a"), False)
    assert pool.running[pool.submit()] == "b"
