import asyncio
import json
import math
import random
import re
from statistics import fmean

import httpx
import pytest

from cardlb import InputError
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb_loadtest.shared_time import Accounts
from cardlb_loadtest.worker_kind import checked_slots, from_flags, offered_load

EVEN = Concurrency(UNLIMITED, 1, 1.0)


def play(kind, jobs):
    """The accounts hear of the time only when a job arrives, as if every wake-up were late."""
    accounts, ended = Accounts(kind), []
    for job, (arrival_s, length_s) in enumerate(jobs):
        ended += accounts.take_ended(arrival_s)
        accounts.add(job, length_s, arrival_s)
    return sorted(ended + accounts.take_ended(math.inf))


def mean_response(kind, rate, draw_length):
    chance, now_s = random.Random(1), 0.0
    jobs = [(now_s := now_s + chance.expovariate(rate), draw_length(chance)) for _ in range(60_000)]
    return fmean(end.ended_s - arrival_s for end, (arrival_s, _) in zip(play(kind, jobs), jobs, strict=True))


def exponential(chance):
    return chance.expovariate(1)


def mostly_short(chance):
    return chance.choice([0.1, 0.1, 0.1, 3.7])


@pytest.mark.parametrize(("servers", "rate"), [(1, 0.5), (4, 2.8)])
def test_threads_on_their_own_cores_give_the_mean_of_m_m_c(servers, rate):
    all_busy = rate**servers / math.factorial(servers) / (1 - rate / servers)
    erlang_c = all_busy / (all_busy + sum(rate**busy / math.factorial(busy) for busy in range(servers)))
    expected = 1 + erlang_c / (servers - rate)
    assert mean_response(Concurrency(servers), rate, exponential) == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("draw_length", [exponential, mostly_short])
def test_even_sharing_gives_the_mean_of_processor_sharing_for_any_sizes(draw_length):
    assert mean_response(EVEN, 0.5, draw_length) == pytest.approx(1 / (1 - 0.5), rel=0.04)


@pytest.mark.parametrize("kind", [Concurrency(6, 1, 0.2), Concurrency(UNLIMITED, 3, 1.0)])
def test_batches_and_shared_cores_give_the_mean_of_their_birth_and_death_chain(kind):
    rate, weights = 2.0, [1.0]
    for jobs in range(1, 200):
        weights.append(weights[-1] * rate / kind.throughput(jobs))
    mean_jobs = sum(jobs * weight for jobs, weight in enumerate(weights)) / sum(weights)
    assert mean_response(kind, rate, exponential) == pytest.approx(mean_jobs / rate, rel=0.04)


def test_waiting_jobs_start_in_order_at_the_instant_when_another_ends():
    ended = play(Concurrency(2, 1, 0.5), [(0, 4), (1, 1), (1, 3), (2, 1)])
    assert [end.started_s for end in ended] == pytest.approx([0, 1, 2.5, 5.5])
    assert [end.ended_s for end in ended] == pytest.approx([5.5, 2.5, 7, 7])


@pytest.mark.parametrize(
    ("flags", "kind", "most_work"),
    [
        ({}, (1, 1, 0), 1),
        ({"at_once": 4}, (4, 1, 0), 4),
        ({"mode": "share"}, EVEN, 1),
        ({"mode": "share", "at_once": 3}, (3, 1, 1), 1),
        ({"slowdown": 2}, (UNLIMITED, 1, 2), 1),
        ({"cores": 4}, (UNLIMITED, 4, 1), 4),
        ({"cores": 4, "at_once": 2}, (2, 4, 1), 2),
        ({"at_once": 32, "slowdown": 0.2}, (32, 1, 0.2), 32 / 7.2),
    ],
)
def test_flags_give_a_kind_and_its_capacity(flags, kind, most_work):
    assert from_flags(**flags) == kind
    assert offered_load(from_flags(**flags), 0.5) == pytest.approx(most_work / 2)


@pytest.mark.parametrize("text", ["0", "-1", "1.5", "many", "", "10001"])
def test_bad_slots_are_refused(text):
    with pytest.raises(InputError, match="--slots must be auto or"):
        checked_slots(text)


@pytest.mark.parametrize(
    "command",
    [
        "worker --at-once 0",
        "worker --cores 0",
        "worker --slowdown nan",
        "worker --when-full 200",
        "worker --mode burn --at-once 2",
        "demo --slowdown 0",
    ],
)
def test_a_bad_flag_is_named(cardlb, command):
    result = cardlb(*command.split())
    assert result.returncode == 2
    assert command.split()[-2] in result.stderr


async def send_together(url, count, size_s):
    async with httpx.AsyncClient(trust_env=False, headers={"X-True-Size": str(size_s)}, timeout=30) as client:
        return await asyncio.gather(*(client.post(url, content=bytes(100_000)) for _ in range(count)))


async def test_each_kind_over_a_socket(bed):
    # Of three jobs that come together: how many wait, and how many times its size the slowest runs for.
    expected = {
        "--at-once 1": (2, 1),
        "--at-once 2": (1, 1),
        "--mode share": (0, 3),
        "--cores 2": (0, 1.5),
        "--at-once 2 --slowdown 0.5": (1, 1.5),
    }
    urls = [bed.start_workers(1, *flags.split())[0] for flags in expected]
    bed.wait_ready()
    outcomes = await asyncio.gather(*(send_together(url, 3, 1.0) for url in urls))
    for (flags, (waiting, slowed)), replies in zip(expected.items(), outcomes, strict=True):
        timings = [re.findall(r"dur=([\d.]+)", reply.headers["Server-Timing"]) for reply in replies]
        assert sum(float(wait_ms) > 0 for wait_ms, _ in timings) == waiting, flags
        assert max(float(ms) for _, ms in timings) / 1e3 == pytest.approx(slowed, rel=0.15), flags


@pytest.mark.parametrize(("at_once", "status"), [(1, 503), (2, 429)])
async def test_a_full_worker_refuses_jobs_and_takes_them_again_later(bed, at_once, status):
    (url,) = bed.start_workers(1, f"--at-once={at_once}", f"--when-full={status}")
    bed.wait_ready()
    replies = sorted(await send_together(url, at_once + 2, 1.0), key=lambda reply: reply.elapsed)
    assert [reply.status_code for reply in replies] == [status] * 2 + [200] * at_once
    assert [reply.status_code for reply in await send_together(url, at_once, 0.05)] == [200] * at_once


def test_the_demo_runs_on_workers_of_another_kind_with_automatic_slots(cardlb):
    result = cardlb("demo", "--duration", 1, "--at-once", 2, "--slots", "auto", "--json")
    assert result.returncode == 0, result.stderr
    document = json.loads(result.stdout)
    assert document["scenario"]["load"] == pytest.approx(0.85 * 2)
    assert [row["count"] for row in document["results"]] == [170] * 6
