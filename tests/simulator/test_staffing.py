"""The number of workers needed, against Erlang's formula, and the signal that follows the rate."""

import math

import numpy as np
import pytest

from cardlb.learning.calibration import Calibration
from cardlb.learning.demand import Demand, Question, Staffing
from cardlb.learning.plan import Choice, Context, Plan, Recent
from cardlb_simulator.online.staffing import staffing


def traffic(gaps=None):
    rng = np.random.default_rng(1)
    sizes = rng.exponential(2, 50_000)
    gaps = rng.exponential(1, 50_000) * (1 if gaps is None else gaps)
    return Recent("fcfs", Choice("fallback"), None, (1.0, 1.0), 0.0, gaps, sizes, sizes, 0)


def erlang_mean(workers, busy):
    blocked = 1.0
    for count in range(1, workers + 1):
        blocked = busy * blocked / (count + busy * blocked)
    waits = blocked / (1 - busy / workers * (1 - blocked))
    return 2 + 2 * waits / (workers - busy)


@pytest.mark.parametrize(("busy", "workers"), [(0.5, 1), (3.2, 5), (20, 23)])
@pytest.mark.parametrize("trend", [None, np.linspace(0.2, 5, 50_000)], ids=["steady", "falling"])
def test_it_agrees_with_erlang(busy, workers, trend):
    above = erlang_mean(workers - 1, busy) if workers - 1 > busy else 9
    target = math.sqrt(erlang_mean(workers, busy) * above)
    assert staffing(Question(traffic(trend), busy, 1000), target, None, math.inf) == (busy, workers, True)


def test_a_target_below_the_jobs_own_times_is_flagged_and_asks_for_no_more_than_helps():
    found = staffing(Question(traffic(), 10, 1000), 3, 1, math.inf)
    assert not found.reachable and 11 < found.workers < 20


def test_the_signal_follows_the_rate_to_zero_and_back():
    recent, demand, jobs, now = traffic(), Demand(), 0, 0
    context = Context("fcfs", (0, 0))
    plan = Plan(context, Calibration(), recent.choice, None, recent=recent, jobs=(np.full(9, 2.0),) * 2)

    def after(seconds, rate):
        nonlocal jobs, now
        for _ in range(seconds):
            demand.observe(now := now + 1, jobs := jobs + rate, plan)
        return demand.workers(now, present=7, outstanding=0, waiting_size=0)

    assert after(30, 2) == 7  # too early to take any away
    assert demand.question(now).busy == 4
    demand.staffing = Staffing(4, 6, True)
    assert (after(400, 2), after(400, 8)) == (6, 20)
    assert after(60, 50) > 100
    assert demand.workers(now, 7, 1, waiting_size=3000) == demand.workers(now, 7, 1, 0) + 10
    assert after(310, 0) == 0
    assert demand.workers(now, present=0, outstanding=1, waiting_size=2) == 1
