"""Reviews, what-if and the scaling signal, for backends that run several jobs at once."""

import math
from dataclasses import replace

import numpy as np
import pytest

from cardlb.capacity.allowances import Allowance, Member
from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.calibration import Calibration
from cardlb.learning.concurrency.study import Finding
from cardlb.learning.demand import Demand, Question, Staffing
from cardlb.learning.plan import Choice, Context, Plan, Recent
from cardlb.learning.slot_planner import slot_speeds
from cardlb_simulator.online import review
from cardlb_simulator.online.staffing import staffing
from cardlb_simulator.online.what_if import what_if

SHARING, BATCHING, UNKNOWN = Concurrency(UNLIMITED, 1, 1.0), Concurrency(32, 1, 0.2), Concurrency(UNLIMITED)
HELD_BACK = Member(SHARING, Allowance(1, 64, Overlap.BESIDE, SHARING), auto=True)


def backend(kind, slots, auto=False):
    return Member(kind, Allowance(slots, slots), auto=auto)


def traffic(members, rate, policy="fcfs", count=10_000, **more):
    """Exponential sizes of mean 1, told exactly."""
    rng = np.random.default_rng(1)
    gaps, sizes = rng.exponential(1, (2, count))
    sizes /= sizes.mean()
    return Recent(
        policy, Choice("fallback"), None, slot_speeds(members), 0.0,
        gaps / gaps.mean() / rate, sizes, sizes, 0, members=tuple(members), **more,
    )  # fmt: skip


def table(recent):
    answer = what_if(recent, math.inf)
    present, *rows = answer["results"]
    same = {row["policy"]: row for row in rows if row["backends"] == present["backends"]}
    return present, same, [row for row in rows if row not in same.values()], answer["recommendation"]


def test_what_if_adds_and_takes_whole_backends_and_gives_each_policy_its_slots():
    present, same, (more, fewer), _ = table(traffic([HELD_BACK] * 3, 1.6, "sjf"))
    assert [(row["backends"], row["workers"]) for row in (more, present, fewer)] == [(4, 4), (3, 3), (2, 2)]
    assert more["mean"] < present["mean"] < fewer["mean"]
    assert [same[name]["slots"] for name in ("balanced", "lwl", "random")] == [3, 192, None]
    assert {row["workers"] for row in same.values()} == {3}
    assert same["random"]["mean"] == pytest.approx(1 / (1 - 1.6 / 3), rel=0.1)  # three M/M/1-PS queues


def test_what_if_tells_when_too_few_slots_lose_to_an_ordinary_balancer():
    present, same, _, advice = table(traffic([backend(BATCHING, 2)] * 2, 5, count=3000))
    assert (present["load"], same["least-connections"]["load"]) == pytest.approx((1.5, 0.5625))
    assert same["least-connections"]["mean"] < 3 < 30 < same["sjf"]["mean"]
    assert advice["policy"] != "least-connections"  # in the proxy it would have the same two slots
    assert 'Try a higher slots, or slots = "auto"' in advice["text"]


def test_what_if_credits_a_backend_with_no_more_than_it_has_shown():
    present, same, _, advice = table(traffic([backend(UNKNOWN, 2)] * 2, 3.4, count=3000))
    assert same["least-connections"]["mean"] > present["mean"] > 1.5
    assert "Try a higher" not in advice["text"]


@pytest.mark.parametrize(("slots", "searches"), [(64, 0), (2, 1)])
def test_a_review_searches_only_if_jobs_are_held(monkeypatch, slots, searches):
    calls, search = [], review.search

    def briefly(policy, sample, traffic, budget, *more, **options):
        calls.append(policy)
        return search(policy, sample, traffic, 1, *more, **options)

    monkeypatch.setattr(review, "search", briefly)
    review.review(traffic([backend(SHARING, slots)] * 2, 1.6, "balanced"))
    assert len(calls) == searches


def signal(recent, rate, findings=None):
    """After six minutes at this rate."""
    context, demand = Context(recent.policy, ()), Demand()
    jobs = recent.sizes, recent.estimates
    plan = Plan(
        context, Calibration(), recent.choice, None, recent=recent, jobs=jobs, findings=findings or {}
    )
    for now in range(361):
        demand.observe(now, rate * now, plan)
    return demand, plan


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize(
    ("kind", "rate", "mean", "needed"),
    [
        (SHARING, 8, 20, 9),  # each can do 1, whatever its slots
        (BATCHING, 20, 20, 5),  # each can do 4.44
        # With even shares a job takes 0.8 / (1 − 0.2 × a backend's rate): 2.4 on six, and 1.87 on seven.
        (BATCHING, 20, 2.0, 7),
    ],
)
def test_the_signal_counts_what_backends_can_do_and_not_their_slots(kind, rate, mean, needed, auto):
    demand, _ = signal(traffic([backend(kind, 64, auto)] * 3, rate), rate)
    demand.adopt(staffing(demand.question(360), mean, None, math.inf))
    assert demand.workers(360, 3, 0, 0) == needed


def test_backends_with_auto_get_their_slots_afresh_for_the_signal():
    def needed(auto):
        question = Question(traffic([backend(SHARING, 64, auto)] * 3, 1, "sjf"), 3.7, 1000)
        return staffing(question, 2.8, None, math.inf).workers

    assert (needed(auto=True), needed(auto=False)) == (4, 5)  # held back and in order, or all sent at once


def test_a_backend_that_has_not_shown_its_limit_is_not_taken_to_have_none():
    recent = traffic([backend(UNKNOWN, 64, auto=True)] * 40, 20)
    demand, _ = signal(recent, 20, {0: Finding(most_open=2), 1: Finding(most_open=1)})
    assert staffing(demand.question(360), 20, None, math.inf).workers == 11


def test_new_backends_are_taken_to_be_like_those_that_are_known():
    demand, _ = signal(traffic([HELD_BACK, *[backend(UNKNOWN, 64, auto=True)] * 2], 2), 2)
    assert demand.busy(360) == pytest.approx(2)


def test_an_answer_lapses_when_the_backends_prove_to_be_different():
    demand, plan = signal(traffic([backend(UNKNOWN, 64)] * 2, 1), 1)
    answer = Staffing(demand.question(360).busy, 1, True)
    demand.adopt(answer)
    assert demand.workers(360, 2, 0, 0) == 1
    demand.observe(360, 360, replace(plan, recent=traffic([backend(SHARING, 64)] * 2, 1)))
    assert demand.workers(360, 2, 0, 0) == 2
    demand.adopt(answer)  # as if it had come late
    assert demand.staffing is None
