"""The words for each kind of backend, and the log of changes to learned slots."""

import logging
from dataclasses import replace

import pytest

from cardlb import Thresholds
from cardlb.capacity.allowances import Allowance
from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.concurrency.likelihood import CANDIDATES
from cardlb.learning.concurrency.study import Finding
from cardlb.policies import POLICIES
from cardlb_service.config.backend_spec import BackendSpec
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.telling.teller import SlotChanges
from cardlb_service.pool.telling.words import describe


def sure(*kind, **more):
    return Finding(Concurrency(*kind), Concurrency(*kind), True, 12)._replace(**more)


def words(finding, slots=4, overlap=Overlap.NONE, policy="sjf", max_slots=64, thresholds=None, **state):
    backend = Backend(BackendSpec(url="a"))
    backend.allow(Allowance(slots, max_slots or slots, overlap), max_slots)
    vars(backend).update({"usable": True} | state)
    return describe(backend, finding, POLICIES[policy], thresholds)


@pytest.mark.parametrize(
    ("finding", "found"),
    [
        (Finding(), "Not known yet: it has not had enough jobs together."),
        (sure(1), "Runs one job at a time and queues the rest."),
        (sure(4), "Runs 4 jobs at once and queues the rest."),
        (sure(4, at_most=Concurrency(5)), "Probably runs 4 jobs at once and queues the rest."),
        (
            sure(4, clear=False, at_most=Concurrency(8)),
            "Not clear yet, but it seems to run at most 8 jobs at once.",
        ),
        (sure(UNLIMITED), "Has had 12 jobs at once, and has shown no limit and no slowing."),
        (sure(UNLIMITED, 1, 1), "Shares its time evenly among its jobs."),
        (sure(UNLIMITED, 1, 1, clear=False), "Not clear yet, but it is slower with many jobs together."),
        (sure(UNLIMITED, 4, 1), "Shares 4 cores among its jobs."),
        (sure(UNLIMITED, 1, 2), "Shares its time among its jobs, and gets less done the more it has."),
        (sure(UNLIMITED, 1, 0.2), "Batches: each further job slows the others by about 20%."),
        (sure(8, 2, 1), "Runs 8 jobs at once and queues the rest. Shares 2 cores among its jobs."),
        (Finding(refuses_past=2), "Refuses or fails with more than 2 jobs."),
    ],
)
def test_what_was_found(finding, found):
    assert words(finding).found == found


def test_a_guess_is_never_told():
    assert {words(Finding(guess, most_open=9)).found for guess in CANDIDATES} == {words(Finding()).found}


@pytest.mark.parametrize(
    ("given", "action"),
    [
        ({}, "It gets 4 at a time, and the others wait here, the smallest first."),
        ({"policy": "fcfs"}, "the oldest first."),
        (
            {"policy": "balanced", "thresholds": Thresholds([1, 9], [1, 1, 2, 0])},
            "a head start for small ones.",
        ),
        ({"policy": "balanced", "thresholds": POLICIES["balanced"].as_fallback(4)}, "the oldest first."),
        (
            {"slots": 1, "overlap": Overlap.BESIDE},
            "one at a time, and a short job may start beside a long one.",
        ),
        ({"overlap": Overlap.BESIDE, "policy": "lwl"}, "wait here, each for the slot that lwl chose."),
        ({"overlap": Overlap.AHEAD}, "or one more just before a job ends, and the others wait here"),
        ({"overlap": Overlap.FAIR_SHARE}, "and more, up to 64, while it has under its share of all jobs."),
        ({"slots": 64}, "It gets every job at once, as under least-connections, up to 64 (max_slots)."),
        ({"slots": 64, "policy": "card"}, "It gets up to 64 at a time (max_slots), and the others wait"),
        ({"max_slots": None}, "It gets 4 at a time, as set, and the others wait here"),
        ({"max_slots": None, "slots": 8}, "where they cannot be reordered or moved: try slots = 4."),
        ({"max_slots": None, "finding": Finding(refuses_past=2)}, "which is too many: try slots = 2."),
        ({"usable": False}, "It gets no jobs for now."),
        ({"on_trial": True}, "It gets one job as a trial"),
    ],
)
def test_what_is_done(given, action):
    assert action in words(**{"finding": sure(4)} | given).action


def learn(pool, slots, finding=None):
    """Put a plan in force that gives each backend `slots(its place)`."""
    numbers = [backend.number for backend in pool.backends]
    pool.learning.plan = replace(pool.learning.plan, findings=dict.fromkeys(numbers, finding))
    pool.backends.learn(
        {}, {each: Allowance(slots(place), 64) for place, each in enumerate(numbers)}, POLICIES["balanced"]
    )


@pytest.fixture
def told(caplog):
    caplog.set_level(logging.INFO, "cardlb")
    return lambda: [line for line in caplog.messages if "slots =" in line or "slots of" in line]


async def test_a_change_is_logged_once_for_all_that_are_alike(bench, told):
    made = bench("abcde", slots="auto", policy="sjf")
    made.pool.learning.tick = lambda now: None
    await made.advance(1)
    learn(made.pool, lambda place: 4, sure(4))
    for _ in range(5):
        made.pool.backends.set_enabled(made.backend("a"), True)
        await made.advance(100)
    assert told() == [
        "slots = 4 for http://a, http://b, http://c and 2 more. Runs 4 jobs at once and queues the rest. "
        "It gets 4 at a time, and the others wait here, the smallest first."
    ]


async def test_a_large_pool_that_flaps_cannot_flood_the_log_and_its_last_state_is_told(bench, told):
    pool = bench([f"host{number}" for number in range(20)], slots="auto").pool
    changes = SlotChanges(pool)
    for step in range(720):  # an hour
        learn(pool, lambda place, step=step: 1 + (place + step) % 17)
        changes.tick(5 * step)
    assert 5 <= len(told()) <= 80
    assert told()[-1].endswith("more backend(s) have changed: see cardlb status")
    learn(pool, lambda place: 30)
    changes.tick(3600 + 600)
    assert told()[-1].startswith("slots = 30 for http://host0, http://host1, http://host2 and 17 more.")
