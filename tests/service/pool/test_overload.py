import random
from statistics import fmean, quantiles

import pytest

from cardlb_service.pool.ticket import Ticket
from tests.service.pool.overload import Call, Player, in_time, poisson, wasted

TRUSTED = {"size": {"unit": 1}}


def refused(calls):
    return [call.refused for call in calls]


@pytest.mark.parametrize("policy", ["balanced", "card"])
@pytest.mark.parametrize("timeout", [1.0, float("inf")])
def test_at_load_one_and_a_half_most_jobs_are_in_time(policy, timeout):
    calls = Player(policy=policy).play(poisson(1200, 1.5, 0.5, noise=0.2, timeout=timeout, patience=1.0))
    assert in_time(calls) > 0.75 and wasted(calls) < 0.05
    assert any(refused(calls)) == (timeout == 1.0)


@pytest.mark.parametrize("terms", [{"timeout": 1.0}, {"patience": 1.0}])
def test_with_no_estimates_nearly_all_that_fits_is_in_time(terms):
    calls = Player(policy="balanced").play(poisson(1200, 1.5, 0.5, **terms))
    assert in_time(calls) > 0.9 / 1.5 and wasted(calls) < 0.12


def test_patience_is_learned_within_a_short_overload():
    calls = Player("a").play([Call(number / 20, 0.1, patience=1.0) for number in range(160)])
    assert sum(call.in_time for call in calls) >= 85  # of the 89 that fit


def test_a_patient_client_among_impatient_ones_is_served_soon_after_their_time_out():
    calls = poisson(1000, 1.5, 0.5, patience=1.0)
    patient = calls[300::40]
    for call in patient:
        call.patience = float("inf")
    Player().play(calls)
    assert max(call.started - call.at for call in patient) < 1.5


@pytest.mark.parametrize(("scv", "noise", "timeout"), [(1, None, 0.3), (10, None, 1.0), (4, 1.0, 0.5)])
def test_below_full_load_hardly_a_job_that_would_be_in_time_is_refused(scv, noise, timeout):
    plain = Player(policy="balanced").play(poisson(2000, 0.79, scv, 2, noise=noise))
    timed = Player(policy="balanced").play(poisson(2000, 0.79, scv, 2, noise=noise, timeout=timeout))
    would = [own for other, own in zip(plain, timed, strict=True) if other.ended - other.at <= timeout]
    assert any(refused(timed)) and sum(bool(call.refused) for call in would) <= len(would) / 200


@pytest.mark.parametrize("settings", [{"policy": "fcfs"}, {"policy": "lwl"}, {"queue": "worker"}])
def test_work_ahead_that_leaves_no_time_is_a_refusal_at_once(settings):
    first, late, fits = Call(0, 5, 5), Call(1, 1, 1, timeout=3), Call(1.1, 1, 1, timeout=6)
    Player("a", **TRUSTED, **settings).play([first, late, fits])
    assert (late.refused, late.refused_at) == ("too_late", pytest.approx(1)) and fits.ended


def test_a_job_that_is_too_large_is_refused_beside_an_idle_worker_only_once_tags_have_proved_true():
    early, late = Call(0, 0.1, 100, timeout=1), Call(20, 5, 5000, timeout=1)
    others = [Call(number, 0.1 * number, 100 * number) for number in range(1, 12)]
    Player().play([early, *others, late])
    assert early.in_time and (late.refused, late.refused_at) == ("too_late", pytest.approx(20))


def test_a_job_behind_an_overrun_is_refused_when_too_little_time_is_left():
    blocker, waiter = Call(0, 9, 0.1), Call(0.01, 1, 1, timeout=3)
    Player("a", **TRUSTED, policy="fcfs").play([blocker, waiter])
    assert waiter.refused == "too_late" and 2.0 < waiter.refused_at < 2.3


def test_very_many_that_expire_between_two_ticks_are_all_refused_unstarted():
    calls = [Call(0, 1.02), *(Call(0.01, 1, timeout=1) for _ in range(1500))]
    Player("a", policy="fcfs").play(calls)
    assert refused(calls[1:]) == ["too_late"] * 1500


def test_a_kind_that_has_become_quick_is_not_refused_for_good():
    slow = [Call(3 * number, 2.0) for number in range(10)]
    quick = [Call(40 + number, 0.1, timeout=1) for number in range(100)]
    Player().play(slow + quick)
    assert quick[0].refused == "too_late" and all(call.in_time for call in quick[-30:])


def test_nine_tenants_hardly_notice_a_flood():
    def times(flood):
        nine = poisson(1000, 0.5, seed=3)
        for number, call in enumerate(nine):
            call.tenant = b"%d" % random.Random(number).randrange(9)
        Player(policy="balanced").play(nine + flood)
        seconds = [call.ended - call.at for call in nine]
        return fmean(seconds), quantiles(seconds, n=100)[-1]

    flood = poisson(1600, 1, seed=4, tenant=b"flood")
    for number, call in enumerate(flood):
        call.at = number // 400 * 15
    assert all(flooded < 1.8 * alone for flooded, alone in zip(times(flood), times([]), strict=True))


def test_a_full_queue_sheds_the_newest_of_the_tenant_with_most_jobs():
    flood = [Call(number / 1000, 1, tenant=b"flood") for number in range(9)]
    others = [Call(0.1 + number / 1000, 1, tenant=b"other") for number in range(5)]
    Player("a", policy="fcfs", limits={"queued_requests": 6}).play(flood + others)
    assert refused(flood) == [None] * 4 + ["queue_full"] * 5
    assert refused(others) == [None] * 3 + ["queue_full"] * 2


def test_a_queue_that_is_full_of_work_sheds_from_the_tenant_with_most_work():
    many = [Call(number / 1000, 0.1, 0.1, b"many") for number in range(8)]
    large, last = Call(0.01, 0.1, 9, b"large"), Call(0.02, 0.5, 0.5, b"many")
    Player("a", **TRUSTED, policy="fcfs", limits={"queued_seconds": 10}).play([*many, large, last])
    assert large.refused == "too_much_work" and not any(refused([*many, last]))


def test_a_lower_class_is_shed_first_and_never_sheds_a_higher_one():
    high = [Call(number / 1000, 1, tenant=b"flood", priority=1) for number in (0, 1, 2, 4)]
    low, lower = Call(0.003, 1, tenant=b"low"), Call(0.005, 1, tenant=b"new")
    Player("a", policy="fcfs", limits={"queued_requests": 3}).play([*high, low, lower])
    assert not any(refused(high)) and refused([low, lower]) == ["queue_full"] * 2


def test_a_tenant_past_its_own_limit_is_refused_and_others_are_not():
    calls = [Call(number / 1000, 1, tenant=b"ab"[number // 4 :][:1]) for number in range(6)]
    Player("a", policy="fcfs", limits={"queued_per_tenant": 2}).play(calls)
    assert refused(calls) == [None, None, None, "queue_full", None, None]


def test_the_heaviest_are_known_among_endless_keys_in_bounded_memory():
    calls = poisson(5000, 0.7)
    for number, call in enumerate(calls):
        call.tenant = b"heavy" if number % 4 == 0 else b"%d" % number
    player = Player(policy="fcfs")
    player.play(calls)
    tenants = player.pool.tenants
    (top,) = tenants.heaviest(1, player.bench.now)
    assert (top.tenant, top.share) == (b"heavy", pytest.approx(0.25, abs=0.04))
    assert tenants.count == 0 and len(tenants._used) <= 2000


@pytest.mark.parametrize(("jobs", "seconds"), [(0, 1), (4, 8), (12, 24), (200, 60)])
def test_retry_after_is_the_backlog(jobs, seconds):
    bench = Player("ab", policy="fcfs").bench
    for _ in range(jobs):
        bench.submit(4.0)
    assert bench.pool.retry_after() == seconds


def test_tenants_with_jobs_of_different_sizes_give_equal_workers_no_speeds():
    calls = [Call(0, 0.4, tenant=b"long") for _ in range(100)] + [
        Call(0, 0.1, tenant=b"short") for _ in range(400)
    ]
    player = Player("ab", policy="fcfs")
    player.play(calls)
    assert [backend.speed for backend in player.pool.backends] == [1, 1]


@pytest.mark.parametrize(("keys", "warnings"), [([b""], 1), ([b"", b"", b"key"], 0)])
def test_a_tenant_that_no_request_has_is_warned_of_once(caplog, keys, warnings):
    calls = poisson(200, 0.5)
    for number, call in enumerate(calls):
        call.tenant = keys[number % len(keys)]
    Player(policy="fcfs", tenant="header:X-Api-Kye").play(calls)
    assert caplog.text.count("had header:X-Api-Kye, so they are all one tenant") == warnings


def test_a_tenant_is_told_to_wait_for_its_own_backlog_and_not_for_a_flood():
    bench, tickets = Player("a", policy="fcfs").bench, {}
    for tenant in [b"flood"] * 40 + [b"light"] * 2 + [b"new"]:
        ticket = tickets[tenant] = Ticket(1.0, lambda backend, now: None)
        ticket.tenant = tenant
        if tenant != b"new":
            bench.pool.submit(ticket, bench.now)
    assert [bench.pool.retry_after(ticket) for ticket in tickets.values()] == [42, 5, 1]


def test_a_floods_long_jobs_get_no_other_tenant_refused():
    flood = [Call(0, 0.4, tenant=b"flood") for _ in range(100)]
    light = [Call(4.35 + 0.4 * number, 0.01, tenant=b"light", timeout=0.3) for number in range(3)]
    Player(policy="fcfs").play(flood + light)
    assert all(call.in_time for call in light)
