"""A pool stands by itself."""

from dataclasses import replace

import pytest

from cardlb import policy_names
from cardlb.learning.calibration import Calibration
from cardlb_service.wire.refusal import Refusal


@pytest.mark.parametrize("policy", policy_names())
async def test_each_ticket_starts_once_and_never_on_a_taken_slot(bench, policy):
    pool, ran = bench(policy=policy), []
    tickets = [pool.submit(size) for size in (5, 1, 3, 0.1, 2, 8)]
    while pool.running:
        assert len(set(pool.running.values())) == len(pool.running)
        ran.append(next(iter(pool.running)))
        pool.finish(ran[-1])
    assert (sorted(map(id, ran)), pool.pool.dispatcher.outstanding) == (sorted(map(id, tickets)), 0)


async def test_a_ticket_that_is_given_back_never_starts(bench):
    pool = bench("a")
    first, withdrawn, last = (pool.submit() for _ in range(3))
    pool.pool.release(withdrawn, pool.now)
    pool.finish(first)
    assert list(pool.running) == [last]


async def test_it_sheds_past_its_limit(bench):
    pool = bench("a", limits={"queued_requests": 1})
    pool.submit(), pool.submit()
    with pytest.raises(Refusal, match=r"limits\.queued_requests"):
        pool.submit()


async def test_it_learns_the_unit_from_how_its_tickets_end(bench):
    pool = bench("a")
    for tag in [100, 500, 2000] * 12:
        ticket = pool.submit(tag=tag)
        pool.now += tag / 1000
        pool.finish(ticket)
    await pool.pool.learning.close()
    assert pool.pool.sizer.seconds(0, 1000) == pytest.approx(1)


async def test_a_fall_in_a_routes_mean_does_not_put_its_new_jobs_before_its_old_ones(bench):
    pool = bench("a", policy="sjf")
    running, old, tagged = pool.submit(), pool.submit(8.0, kind=-1), pool.submit(9.0, tag=9.0)
    pool.pool._enforce(replace(pool.pool.learning.plan, calibration=Calibration(untagged=7.9)))
    pool.submit(7.9, kind=-1)
    assert pool.pool.dispatcher.waiting_size == pytest.approx(7.9 + 7.9 + 9)
    pool.finish(running)
    assert (list(pool.running), tagged.size) == ([old], 9)
