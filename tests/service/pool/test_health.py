import pytest


async def test_a_large_pools_probes_start_a_few_at_a_time(bench):
    pool, started = bench([f"w{number}" for number in range(50)]), []
    for _ in range(4):
        await pool.advance(0.05)
        started.append(len(pool.probed))
    assert started == [20, 40, 50, 50]


async def test_two_failed_probes_move_the_waiting_jobs_and_one_pass_brings_it_back(bench):
    pool = bench(policy="round-robin")
    await pool.advance(0)
    _, on_b, waiting = (pool.submit() for _ in range(3))
    pool.answers["a"] = 503
    for healthy in (True, False):
        await pool.advance(2)
        assert pool.backend("a").healthy == healthy
    pool.finish(on_b)
    assert pool.running[waiting] == "b"
    pool.answers.clear()
    await pool.advance(2)
    assert pool.backend("a").healthy


async def test_busy_is_not_dead_whatever_it_once_answered(bench):
    pool = bench("a")
    pool.submit()
    pool.backend("a").active = 1
    await pool.advance(2)
    pool.answers["a"] = None
    for _ in range(5):
        await pool.advance(2)
    assert (pool.backend("a").healthy, len(pool.probed)) == (True, 2)


@pytest.mark.parametrize(("health", "warnings"), [({}, 0), ({"path": "/helth"}, 1)])
async def test_a_404_is_warned_of_only_if_the_path_was_set(bench, caplog, health, warnings):
    pool = bench(cold=True, health=health)
    pool.answers |= {"a": 404, "b": 404}
    await pool.advance(2)
    assert (len(pool.pool.backends.usable), caplog.text.count("check health.path")) == (2, warnings)


async def test_a_probe_that_is_turned_away_passes_with_one_warning(bench, caplog):
    pool = bench(cold=True)
    pool.answers |= {"a": 401, "b": 403}
    for _ in range(3):
        await pool.advance(2)
    assert (len(pool.pool.backends.usable), caplog.text.count("health.headers")) == (2, 1)


async def test_polls_that_a_frozen_worker_leaves_open_do_not_keep_it_in(bench):
    pool = bench()
    await pool.advance(2)
    pool.answers["a"] = None
    for _ in range(2):
        pool.backend("a").active += 1
        await pool.advance(2)
    assert [pool.backend(name).healthy for name in "ab"] == [False, True]
