"""The twin against the live dispatcher, against SimPy and against theory."""

import heapq
import math
import os
import shutil
import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import simpy

import cardlb_simulator
from cardlb import Dispatcher, Job, Thresholds, Worker, parse_sizes, recipe, theory
from cardlb.ledger import late_at
from cardlb.policies import POLICIES
from cardlb_simulator import Workload, simulate
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting, new_model


def draw_jobs(spec, capacity, count=3000, noise=0.0):
    rng, sizes = np.random.default_rng(7), parse_sizes(spec)
    true = sizes.sample(rng, count)
    gaps = rng.exponential(sizes.mean / (0.85 * capacity), count)
    return Jobs(gaps, true, true * rng.lognormal(0, noise, count), rng.random(count))


def through_dispatcher(policy, thresholds, setting, jobs):
    workers = [Worker(index, speed) for index, speed in enumerate(setting.speeds)]
    dispatcher = Dispatcher(workers, policy, thresholds, draw=iter(jobs.draws).__next__)
    dispatcher.overrun, dispatcher.max_wait = setting.overrun, setting.max_wait
    numbers, ends, alarms, outcome = {}, [], [], {}

    def send(started, now):
        for job in started:
            heapq.heappush(ends, (now + jobs.sizes[numbers[job]] / job.worker.speed, numbers[job], job))
            heapq.heappush(alarms, (late_at(now, job.size / job.worker.speed), numbers[job], job, True))

    def finish_until(time):
        while ends:
            if alarms and alarms[0][0] < min(time, ends[0][0]):
                now, _, job, late = heapq.heappop(alarms)
                counts = job.worker.running is job and job.worker.line if late else job.started_at is None
                send(dispatcher.advance(now) if counts else (), now)
            elif ends[0][0] <= time:
                now, number, job = heapq.heappop(ends)
                outcome[number] = job.worker.owner, now - job.arrived_at
                send(dispatcher.release(job, now), now)
            else:
                return

    for number, now in enumerate(np.cumsum(jobs.gaps)):
        finish_until(now)
        job = Job(jobs.estimates[number])
        numbers[job] = number
        heapq.heappush(alarms, (now + setting.max_wait, number, job, False))
        send(dispatcher.submit(job, now), now)
    finish_until(math.inf)
    return zip(*(outcome[number] for number in sorted(outcome)), strict=True)


def through_twin(policy, thresholds, setting, jobs):
    model, outcome = new_model(POLICIES[policy], thresholds, setting), {}

    def note(served):
        outcome.update(zip(served.numbers, zip(served.workers, served.responses, strict=True), strict=True))

    for start in range(0, len(jobs.gaps), 700):
        note(model.feed(jobs.part(start, start + 700)))
    note(model.drain())
    return zip(*(outcome[number] for number in sorted(outcome)), strict=True)


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("spec", "setting", "noise"),
    [
        ("lognormal:scv=10", Setting([1.0]), 0),
        ("lognormal:scv=10", Setting([1.0] * 4), 0),
        ("lognormal:scv=30", Setting([1.0] * 2, max_wait=12.0), 0),
        ("lognormal:scv=3", Setting([1.0] * 40), 0),
        ("discrete:sizes=1/3.3/20.7,weights=20/5/1", Setting([1.0] * 3), 0),
        ("lognormal:scv=10", Setting([1.0, 2.0, 0.5, 1.0], overrun=0.8), 0.7),
        ("lognormal:scv=3", Setting([1.0] * 6, overrun=0.05), 1.0),
    ],
)
def test_the_twin_decides_as_the_dispatcher_does(policy, spec, setting, noise):
    jobs = draw_jobs(spec, sum(setting.speeds), noise=noise)
    thresholds = recipe(policy, parse_sizes(spec), len(setting.speeds), 0.85)
    live_workers, live_times = through_dispatcher(policy, thresholds, setting, jobs)
    twin_workers, twin_times = through_twin(policy, thresholds, setting, jobs)
    assert twin_workers == live_workers
    assert twin_times == pytest.approx(live_times, abs=1e-8)


@pytest.mark.parametrize("policy", ["card", "least-connections"])
def test_the_twin_agrees_with_simpy_job_for_job(policy):
    jobs = draw_jobs("lognormal:scv=10", 2)
    thresholds = recipe(policy, parse_sizes("lognormal:scv=10"), 2, 0.85)
    env, responses, free_at = simpy.Environment(), {}, [0.0, 0.0]
    workers = [simpy.Resource(env) for _ in range(2)]

    def choose(number, size):  # written apart from cardlb.rules, from the paper
        if policy == "least-connections":
            return min((number % 2, 1 - number % 2), key=lambda w: workers[w].count + len(workers[w].queue))
        short, long = sorted((0, 1), key=free_at.__getitem__)
        (m_minus, m_plus), (c,) = thresholds.size_cuts, thresholds.work_limits
        return short if size < m_minus or (size < m_plus and free_at[short] - env.now <= c) else long

    def job(number, arrival, size):
        yield env.timeout(arrival)
        worker = choose(number, size)
        free_at[worker] = max(free_at[worker], env.now) + size
        with workers[worker].request() as turn:
            yield turn
            yield env.timeout(size)
        responses[number] = env.now - arrival

    for number, (arrival, size) in enumerate(zip(np.cumsum(jobs.gaps), jobs.sizes, strict=True)):
        env.process(job(number, arrival, size))
    env.run()
    twin = Sample(jobs, Setting([1.0, 1.0])).responses(POLICIES[policy], thresholds)
    assert twin == pytest.approx([responses[number] for number in range(len(twin))], abs=1e-8)


def assert_within_interval(result, exact):
    assert abs(result.mean - exact) < 1.5 * result.ci95 < 0.04 * exact
    assert (result.stable, result.warnings) == (True, ())


@pytest.mark.parametrize("workers", [2, 10, 50])
def test_least_work_meets_erlang_c(workers):
    busy = 0.8 * workers
    queueing = busy**workers / math.factorial(workers) / 0.2
    chance = queueing / (queueing + sum(busy**k / math.factorial(k) for k in range(workers)))
    (result,) = simulate(Workload.poisson("exponential", workers=workers, load=0.8), ["lwl"], jobs=300_000)
    assert_within_interval(result, 1 + chance / (workers - busy))


def test_random_meets_pollaczek_khinchine():
    (result,) = simulate(Workload.poisson("weibull:mean=2,scv=4", workers=3, load=0.7), ["random"])
    assert_within_interval(result, 2 + 0.7 * 2 * 5 / (2 * 0.3))


@pytest.mark.parametrize("spec", ["weibull:scv=10", "discrete:sizes=1/10,weights=8/1"])
def test_sita_meets_its_formula(spec):
    workload = Workload.poisson(spec, workers=3, load=0.7)
    for result in simulate(workload, ["sita-e", "sita-o"]):
        assert_within_interval(result, theory.sita_response(workload.sizes, result.params.size_cuts, 0.7))


def test_percentiles_and_classes_of_an_mm1_queue():
    (result,) = simulate(Workload.poisson("exponential", workers=1, load=0.5), ["lwl"], jobs=300_000)
    assert (result.p50, result.p99) == pytest.approx((2 * math.log(2), 2 * math.log(100)), rel=0.015)
    assert result.by_size["large"]["mean"] == pytest.approx(1 + math.log(100) + 1, rel=0.02)
    assert result.by_size["small"]["count"] == pytest.approx(1_500_000, rel=0.01)


def test_recipes_meet_the_reference_values():
    reference = {"lwl": 10.35, "card-rigid": 5.533, "card-flexible": 4.898, "card": 5.090, "dice": 4.808}
    results = simulate(Workload.poisson("weibull:scv=10", workers=2, load=0.8), list(reference))
    assert {result.policy: result.mean for result in results} == pytest.approx(reference, rel=0.025)


def test_policies_share_their_random_numbers():
    workload = Workload.poisson("weibull:scv=10", workers=3, load=0.8)
    params = {"card": POLICIES["card"].as_fallback(3)}
    card, lwl = simulate(workload, ["card", "lwl"], params=params, jobs=10_000)
    assert card.mean == lwl.mean == simulate(workload, ["lwl"], jobs=10_000)[0].mean


@pytest.mark.parametrize(
    ("load", "jobs", "cut", "warning"),
    [
        (1.1, 50_000, 5.4, "unstable: at load"),
        (0.8, 200_000, 1, "unstable: response"),
        (0.9, 2000, 5.4, "too short"),
    ],
)
def test_a_run_that_cannot_be_trusted_says_so(load, jobs, cut, warning):
    workload = Workload.poisson("weibull:scv=10", workers=2, load=load)
    (result,) = simulate(workload, ["sita-e"], params={"sita-e": Thresholds([cut])}, jobs=jobs)
    assert result.warnings[0].startswith(warning)


@pytest.mark.parametrize("policy", ["card", "least-connections"])
def test_memory_does_not_grow_with_the_jobs(policy):
    workload = Workload.poisson("exponential", workers=2, load=0.8)
    simulate(workload, [policy], jobs=10)
    tracemalloc.start()
    simulate(workload, [policy], jobs=3_000_000, trials=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8e6


def test_compiled_code_is_cached_when_nothing_else_is_writable(tmp_path):
    # Root may write anywhere, so files stand where numba would make its folders.
    package = tmp_path / "site" / "cardlb_simulator"
    shutil.copytree(Path(cardlb_simulator.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (package / "twin" / "__pycache__").touch()
    (tmp_path / "home").touch()
    env = {**os.environ, "PYTHONPATH": str(package.parent), "TMPDIR": str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    env |= {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": str(tmp_path / "home"), "NUMBA_CACHE_DIR": ""}
    command = [
        sys.executable,
        "-m",
        "cardlb_cli",
        "simulate",
        "--workers=2",
        "--sizes=exponential",
        "--jobs=99",
    ]
    first, second = (subprocess.check_output(command, env=env, text=True) for _ in range(2))
    assert f"data saved to '{tmp_path}/cardlb-numba" in first
    assert "data loaded" in second
    assert "data saved" not in second


def test_one_fcfs_queue_equals_least_work():
    fcfs, lwl = simulate(
        Workload.poisson("weibull:scv=10", workers=4, load=0.8), ["fcfs", "lwl"], jobs=50_000
    )
    assert fcfs.mean == pytest.approx(lwl.mean)


def test_sjf_on_one_worker_meets_cobhams_formula():
    (result,) = simulate(Workload.poisson("discrete:sizes=1/4,weights=2/1", workers=1, load=0.8), ["sjf"])
    residual, small_load = 0.4 * 6 / 2, 0.4 * 2 / 3
    assert_within_interval(result, 2 + residual / (1 - small_load) * (2 / 3 + 1 / 3 / 0.2))


def test_reserve_beats_sjf_with_no_parameters():
    reserve, sjf = simulate(Workload.poisson("weibull:scv=100", workers=2, load=0.8), ["reserve", "sjf"])
    assert reserve.mean < 0.65 * sjf.mean


def test_reserve_is_stable_with_weights_from_other_traffic():
    workload = Workload.poisson("weibull:scv=10", workers=2, load=0.97)
    stale = {"reserve": recipe("reserve", parse_sizes("weibull:mean=0.1,scv=10"), 2, 0.5)}
    reserve, lwl = simulate(workload, ["reserve", "lwl"], params=stale, trials=4)
    assert reserve.stable
    assert reserve.mean < lwl.mean


def test_noise_hides_sizes_from_policies_and_the_ledger():
    exact = Workload.poisson("weibull:scv=10", workers=4, load=0.85)
    runs = [
        simulate(replace(exact, noise=x), ["card", "least-connections"], jobs=200_000) for x in (0, 0.5, 1)
    ]
    card, counting = ([result.mean for result in column] for column in zip(*runs, strict=True))
    assert counting[0] == counting[1] == counting[2]
    assert card[0] < card[1] < card[2] < 0.7 * counting[0]


def test_speeds_shorten_jobs():
    workload = Workload.poisson("exponential", workers=1, load=0.8).at_speeds([2])
    assert_within_interval(simulate(workload, ["lwl"], jobs=200_000)[0], 0.5 / (1 - 0.4))


def test_useless_tags_make_card_one_queue_unless_it_is_given_thresholds():
    workload = replace(Workload.poisson("weibull:scv=3", workers=3, load=0.8), noise=10)
    card, fcfs = simulate(workload, ["card", "fcfs"], jobs=9000)
    (pinned,) = simulate(workload, ["card"], params={"card": Thresholds([0] * 3, [0] * 2)}, jobs=9000)
    assert (card.policy, card.mean) == ("card", fcfs.mean)
    assert pinned.mean > card.mean


@pytest.mark.parametrize(("scv", "most_mean"), [(0.5, 0.85), (10, 0.25)])
def test_balanced_lowers_the_mean_and_keeps_the_tail_with_no_parameters(scv, most_mean):
    workload = Workload.poisson(f"weibull:scv={scv}", workers=4, load=0.9)
    ours, usual = simulate(workload, ["balanced", "least-connections"], jobs=300_000, trials=4)
    assert ours.mean < most_mean * usual.mean
    assert ours.p99 < usual.p99
    assert ours.percentile(99.9) < usual.percentile(99.9)
