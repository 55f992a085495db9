"""Which backends are waited for, and which are tried in spite of their probes."""

import asyncio
import ssl

import pytest

loading = pytest.mark.parametrize("answer", [503, ConnectionRefusedError(), TimeoutError()], ids=repr)


@loading
@pytest.mark.parametrize("policy", ["card", "sjf"])
async def test_jobs_wait_for_a_first_pass_which_is_seen_soon(bench, answer, policy):
    pool = bench(cold=True, policy=policy)
    pool.answers |= {"a": answer, "b": answer}
    ticket = pool.submit()
    for _ in range(20):
        await pool.advance(1)
    assert (pool.running, pool.pool.backends.none_since) == ({}, 1000)
    del pool.answers["b"]
    await pool.advance(0.25)
    assert pool.running == {ticket: "b"}


@pytest.mark.parametrize("answer", [500, None, ssl.SSLError(), 503, ConnectionRefusedError()], ids=repr)
async def test_a_newcomer_gets_no_job_before_its_first_pass(bench, answer):
    pool = bench(cold=True)
    pool.answers["b"] = answer
    for _ in range(3):
        await pool.advance(2)
        pool.submit()
    assert list(pool.running.values()) == ["a"]


@pytest.mark.parametrize("answer", [500, None, asyncio.Event()], ids=["500", "time-out", "hang"])
async def test_misconfigured_probes_keep_no_backend_from_serving(bench, answer):
    pool = bench(cold=True)
    pool.answers |= {"a": answer, "b": answer}
    pool.submit(), pool.submit()
    await pool.advance(0)
    await pool.advance(0.5)
    for _ in range(2):
        while pool.running:
            pool.finish(next(iter(pool.running)))
        pool.submit(), pool.submit()
    assert sorted(pool.running.values()) == ["a", "b"]


@pytest.mark.parametrize("status", [200, 503])
async def test_a_job_tests_a_health_path_that_only_ever_says_503(bench, status):
    pool = bench("a", cold=True)
    pool.answers["a"] = 503
    await pool.advance(0)
    await pool.advance(29)
    early = pool.submit()
    await pool.advance(1)
    trial, _ = pool.submit(), pool.submit()
    assert list(pool.running) == [trial]
    pool.finish(trial, status)
    await pool.advance(2)
    assert list(pool.running) == ([early] if status == 200 else [])


async def test_a_broken_connection_holds_even_a_lone_backend_but_only_once_a_second(bench):
    pool, usable = bench("a"), []
    for _ in range(7):
        pool.pool.backends.report_broken(pool.backend("a"), "closed")
        usable.append(pool.backend("a").usable)
        assert pool.pool.backends.ready
        await pool.advance(0.2)
    assert usable == [False, *[True] * 5, False]


async def test_a_probe_that_met_a_dying_process_does_not_bring_it_back(bench):
    pool = bench("a")
    pool.pool.backends.report_unreachable(pool.backend("a"), "refused", absent=True)
    ticket = pool.submit()
    await pool.advance(0)
    assert (pool.probed, pool.running) == (["a"], {})
    await pool.advance(0.11)
    assert pool.running == {ticket: "a"}
