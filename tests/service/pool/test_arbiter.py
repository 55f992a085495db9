"""The leader's decisions, with no Redis and time as a number."""

import json

import numpy as np
import pytest

from cardlb.capacity.allowances import Allowance
from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.plan import Choice, Recent
from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.redis.arbiter import Arbiter
from cardlb_service.pool.redis.orphans import held_until


def offer(replica, *urls, slots=1):
    return "offer", replica, json.dumps([(url, slots, 1.0) for url in urls])


def job(name, at=0.0, **terms):
    return "job", name, {"size": 1.0, "priority": 0, "at": at, **terms}


def grants_after(arbiter, *changes):
    arbiter.hear(changes, 50.0, 1050.0)
    return arbiter.take_orders()["grants"]


@pytest.fixture
def arbiter():
    return Arbiter(1, lambda size, speed, started_at: started_at + 60)


def test_a_new_leader_keeps_the_order_of_arrival_and_the_slots_that_are_taken(arbiter):
    state = job("r-2", 2), job("r-3", 3, slot="a#0"), offer("r", "a", "b"), job("r-1", 1)
    assert grants_after(arbiter, *state) == [("r-1", "b#0")]
    assert grants_after(arbiter, ("ended", "r-3")) == [("r-2", "a#0")]


def test_a_grant_that_met_a_returning_replicas_job_is_made_again_when_that_ends(arbiter):
    assert grants_after(arbiter, offer("r", "a"), job("r-1")) == [("r-1", "a#0")]
    assert grants_after(arbiter, job("s-1", slot="a#0"), job("r-1")) == []
    assert grants_after(arbiter, ("ended", "s-1")) == [("r-1", "a#0")]


def test_the_next_job_is_named_ahead_and_takes_over_its_slot(arbiter):
    arbiter.hear([offer("r", "a"), job("r-1", 1), job("r-2", 2), job("r-3", 3)], 50.0, 50.0)
    assert arbiter.take_orders()["heir"] == "r-2"
    arbiter.hear([("heir", *job("r-2", slot="a#0")[1:], "r-1")], 50.0, 50.0)
    assert arbiter.take_orders() == {"term": 1, "grants": [], "heir": "r-3"}


def test_a_job_named_ahead_that_was_granted_another_slot_meanwhile_leaves_that_one_to_the_next_job(arbiter):
    grants_after(arbiter, offer("r", "a", "b"), *(job(f"r-{number}", number) for number in (1, 2, 3, 4)))
    assert grants_after(arbiter, ("ended", "r-1")) == [("r-3", "a#0")]
    assert grants_after(arbiter, ("heir", *job("r-3", slot="b#0")[1:], "r-2")) == [("r-4", "a#0")]


@pytest.mark.parametrize("second_slot", ["a#0", "a#2"])
def test_a_job_on_a_taken_or_withdrawn_slot_counts_towards_the_limit(arbiter, second_slot):
    state = offer("r", "a", slots=2), job("r-1", slot="a#0"), job("s-1", slot=second_slot), job("r-2", 1)
    arbiter.hear(state, 50.0, 50.0)
    assert arbiter.take_orders() == {"term": 1, "grants": [], "heir": ""}
    assert grants_after(arbiter, ("ended", "s-1")) == [("r-2", "a#1")]


@pytest.mark.parametrize(("terms", "grants"), [({"spares": True}, [("s-1", "a#1")]), ({}, [])])
def test_a_slot_beyond_the_offer_is_granted_only_while_every_replica_would_take_one(arbiter, terms, grants):
    arbiter.allow({"a": Allowance(1, 4, Overlap.BESIDE, Concurrency(UNLIMITED, 1, 1.0))}, 1050.0)
    grants_after(arbiter, offer("r", "a"), offer("s", "a"), job("r-1", 50, size=100, spares=True))
    assert grants_after(arbiter, job("s-1", 50, **terms)) == grants


def test_no_job_is_named_ahead_while_one_runs_beyond_the_offer(arbiter):
    arbiter.allow({"a": Allowance(1, 2, Overlap.BESIDE, Concurrency(UNLIMITED, 1, 1.0))}, 1050.0)
    jobs = (job(f"r-{number}", 50, size=size, spares=True) for number, size in enumerate([100, 1, 90]))
    grants_after(arbiter, offer("r", "a"))
    arbiter.hear(list(jobs), 50.0, 1050.0)
    assert arbiter.take_orders() == {"term": 1, "grants": [("r-0", "a#0"), ("r-1", "a#1")], "heir": ""}


def test_a_job_that_comes_back_from_a_drained_slot_keeps_its_place(arbiter):
    grants_after(arbiter, offer("r", "a", "b"), *(job(f"r-{number}", number) for number in (1, 2, 3, 4)))
    grants_after(arbiter, ("heir", *job("r-3", slot="a#0")[1:], "r-1"))
    assert grants_after(arbiter, offer("r", "b"), job("r-5", 50, was="r-3"), ("ended", "r-3")) == []
    assert grants_after(arbiter, ("ended", "r-2")) == [("r-5", "b#0")]


def test_an_orphan_is_timed_from_its_start(arbiter):
    grants_after(arbiter, offer("r", "a"), job("s-1", 20, slot="a#0", orphan=True))
    assert [arbiter.tick(now) for now in (1079, 1080, 1081)] == [[], ["s-1"], []]


def test_replicas_with_no_backend_in_common_each_keep_to_their_own(arbiter):
    grants_after(arbiter, offer("r", "a"), offer("s", "b"))
    assert grants_after(arbiter, job("s-1"), job("s-2"), job("r-1")) == [("s-1", "b#0"), ("r-1", "a#0")]
    assert grants_after(arbiter, ("ended", "r-1")) == []
    assert grants_after(arbiter, ("ended", "s-1")) == [("s-2", "b#0")]


@pytest.mark.parametrize(
    ("tagged", "jobs", "settings", "until"),
    [
        (True, 1000, {}, 4),
        (False, 1000, {}, 151),
        (True, 100, {}, 60),
        (False, 1000, {"timeouts": {"orphan": 7}}, 7),
        (False, 1000, {"timeouts": {"reply": 9}}, 9),
        (False, 1000, {"cancel": True}, 1.5),
    ],
)
def test_an_orphans_slot_outlasts_the_jobs_that_looked_like_it(tagged, jobs, settings, until):
    sizes = np.resize([1.0, 2.0, 100.0], jobs)
    estimates = sizes if tagged else np.ones(jobs)
    recent = Recent("fcfs", Choice("fallback"), None, (1.0,), 0, sizes, sizes, estimates, 0)
    assert held_until(1.0, 1.0, 0.0, 0.5, recent, PoolSettings(**settings)) == until
