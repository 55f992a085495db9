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
