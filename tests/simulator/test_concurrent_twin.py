"""The twin of backends that run several jobs at once, against theory and against the live dispatcher."""

from dataclasses import replace

import numpy as np
import pytest

from cardlb import Empirical, Thresholds, parse_sizes
from cardlb.capacity.allowances import Allowance, Member
from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.slot_planner import slot_speeds
from cardlb.policies import POLICIES
from cardlb.recipes import Traffic
from cardlb_simulator.backends import is_ordinary
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting, new_model
from tests.concurrent_backends import Backend, dispatcher_for, serve

ONE, FOUR, SHARING = Concurrency(), Concurrency(4), Concurrency(UNLIMITED, 1, 1.0)
BATCHING, TWO_CORES = Concurrency(8, 1, 0.2), Concurrency(5, 2, 1.0)


def fixed(kind, slots, speed=1.0):
    return Member(kind, Allowance(slots, slots), speed)


def ruled(kind, slots, most, overlap, speed=1.0, hop=0.0):
    return Member(kind, Allowance(slots, most, overlap, kind, hop), speed, auto=True)


def setting_of(members, **more):
    return Setting(slot_speeds(members), members=tuple(members), **more)


def draw_jobs(spec, rate, count, noise=0.0, hop=0.0):
    rng, sizes = np.random.default_rng(7), parse_sizes(spec)
    true = sizes.sample(rng, count) + hop
    gaps = rng.exponential(true.mean() / rate, count)
    return Jobs(gaps, true, true * rng.lognormal(0, noise, count), rng.random(count))


def mean_of(policy, members, spec, rate):
    sample = Sample(draw_jobs(spec, rate, 500_000), setting_of(members))
    return sample.score(POLICIES[policy], Thresholds())


@pytest.mark.parametrize("spec", ["discrete:sizes=1", "exponential:mean=1", "weibull:mean=1,scv=4"])
def test_shared_time_gives_the_same_mean_whatever_the_sizes(spec):
    assert mean_of("random", [fixed(SHARING, 1)] * 2, spec, 1.2) == pytest.approx(1 / (1 - 0.6), rel=0.02)


@pytest.mark.parametrize(
    ("kind", "policy", "slots", "rate"),
    [
        (FOUR, "least-connections", 1, 3.0),  # M/M/4
        (FOUR, "fcfs", 6, 3.0),
        (BATCHING, "least-connections", 1, 2.5),
        (BATCHING, "fcfs", 3, 1.6),
        (TWO_CORES, "lwl", 4, 1.5),
    ],
)
def test_one_backend_follows_its_birth_and_death_chain(kind, policy, slots, rate):
    most = UNLIMITED if is_ordinary(POLICIES[policy]) else slots
    odds = np.cumprod([1, *(rate / kind.throughput(min(jobs, most)) for jobs in range(1, 500))])
    mean = odds @ np.arange(500) / odds.sum() / rate
    assert mean_of(policy, [fixed(kind, slots)], "exponential:mean=1", rate) == pytest.approx(mean, rel=0.025)


POOLS = {
    "threads": setting_of([fixed(FOUR, 4)] * 2),
    "one batcher": setting_of([fixed(BATCHING, 4)]),
    "unequal": setting_of([fixed(TWO_CORES, 3), fixed(FOUR, 2, 2.0), fixed(ONE, 2, 0.5)], overrun=0.6),
    "worker queues": setting_of([fixed(TWO_CORES, 2), fixed(BATCHING, 3)], send_at_once=True, hop=0.05),
    "beside": setting_of([ruled(SHARING, 1, 4, Overlap.BESIDE, hop=0.02)] * 3, hop=0.02, max_wait=15.0),
    "ahead": setting_of(
        [ruled(ONE, 1, 8, Overlap.AHEAD, hop=0.1), ruled(FOUR, 4, 8, Overlap.AHEAD, hop=0.1)],
        hop=0.1,
        overrun=0.3,
    ),
    "mixed": setting_of(
        [
            ruled(TWO_CORES, 2, 9, Overlap.BESIDE, 1.5),
            ruled(BATCHING, 3, 9, Overlap.FAIR_SHARE),
            fixed(SHARING, 2),
        ],
        overrun=0.05,
        max_wait=6.0,
    ),
    "large": setting_of([ruled(SHARING, 1, 4, Overlap.BESIDE, 1 + n / 50) for n in range(19)], hop=0.02),
}


def makes_sense(pool, policy):
    has_rules = any(member.allowance.overlap for member in POOLS[pool].members)
    return not POOLS[pool].send_at_once if POLICIES[policy].holding else not has_rules


@pytest.mark.parametrize(("pool", "policy"), [(a, b) for a in POOLS for b in POLICIES if makes_sense(a, b)])
def test_the_twin_decides_as_the_dispatcher_does(pool, policy):
    setting = replace(POOLS[pool], always_in_slots=True)
    members, hop = setting.members, setting.hop
    jobs = draw_jobs("lognormal:scv=4", 0.9 * sum(setting.speeds), 1000, setting.overrun, 2 * hop)
    thresholds = POLICIES[policy].recipe(Traffic(Empirical(jobs.estimates), 0.9, setting.speeds))
    dispatcher = dispatcher_for(
        members, policy, thresholds, send_at_once=setting.send_at_once, draw=iter(jobs.draws).__next__
    )
    dispatcher.overrun, dispatcher.max_wait = setting.overrun, setting.max_wait
    _, live = serve(dispatcher, [Backend(each.concurrency, each.speed) for each in members], *jobs[:3], hop)

    model, twin = new_model(POLICIES[policy], thresholds, setting), np.empty(1000)
    for part in [*(jobs.part(start, start + 300) for start in range(0, 1000, 300)), None]:
        served = model.feed(part) if part else model.drain()
        twin[served.numbers] = served.responses
    assert twin == pytest.approx(live, abs=1e-6)


@pytest.mark.parametrize("policy", [name for name, each in POLICIES.items() if is_ordinary(each)])
def test_an_ordinary_balancer_sends_every_job_at_once_whatever_the_slots(policy):
    members, jobs = [fixed(BATCHING, 2)] * 3, draw_jobs("lognormal:scv=4", 8, 1000, hop=0.1)
    dispatcher = dispatcher_for(
        [fixed(BATCHING, 1)] * 3, policy, None, send_at_once=True, draw=iter(jobs.draws).__next__
    )
    _, live = serve(dispatcher, [Backend(BATCHING) for _ in members], *jobs[:3], 0.1)
    twin = Sample(jobs, setting_of(members, hop=0.1)).responses(POLICIES[policy], Thresholds())
    assert twin == pytest.approx(live, abs=1e-6)


def test_a_job_that_is_sent_ahead_saves_the_hop():
    jobs = Jobs(np.zeros(100), np.full(100, 1.0), np.full(100, 1.0), np.zeros(100))
    held, ahead = (
        Sample(jobs, setting_of([ruled(ONE, 1, 8, overlap, hop=0.25)], hop=0.25)).responses(
            POLICIES["fcfs"], Thresholds()
        )
        for overlap in (Overlap.NONE, Overlap.AHEAD)
    )
    assert (held[-1], ahead[-1]) == pytest.approx((100, 75.25))


@pytest.mark.parametrize(
    ("members", "policy", "model"),
    [
        ([fixed(FOUR, 4)] * 2, "sjf", "HeldModel"),
        ([fixed(TWO_CORES, 2)], "lwl", "ExactModel"),
        ([ruled(ONE, 1, 64, Overlap.NONE)] * 2, "lwl", "ExactModel"),
        ([fixed(ONE, 3)] * 2, "least-connections", "LineModel"),
    ],
)
def test_the_quicker_models_run_where_they_are_right(members, policy, model):
    assert type(new_model(POLICIES[policy], Thresholds(), setting_of(members))).__name__ == model
