"""Runs trials on all cores. Within a trial every policy meets the very same jobs."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from cardlb import InputError, Thresholds
from cardlb.policies import Policy, get_policy
from cardlb_simulator.results import Pooled, Result
from cardlb_simulator.twin.models import new_model
from cardlb_simulator.twin.tally import Tally
from cardlb_simulator.workload import Workload

Progress = Callable[[float], None]  # is given the share done, from any thread

DEFAULT_JOBS = 1_000_000
DEFAULT_TRIALS = 10
MAX_JOBS, MAX_TRIALS = 10**11, 10_000
# A model that stores waiting jobs takes no more arrivals past this, so that memory stays bounded.
_MAX_WAITING = 1_000_000


def simulate(
    workload: Workload,
    policies: Sequence[str],
    *,
    params: Mapping[str, Thresholds] | None = None,
    jobs: int | None = None,
    trials: int | None = None,
    seed: int = 1,
    progress: Progress | None = None,
) -> list[Result]:
    """One result for each policy, which runs on its recipe unless `params` has thresholds for it.

    Each trial counts `jobs` jobs, after a warm-up of a tenth as many. A replayed trace runs once by
    default, from empty and with no warm-up; `jobs` then keeps only its first jobs.
    """
    names = [policies] if isinstance(policies, str) else policies
    entries = [(get_policy(name), (params or {}).get(name)) for name in names]
    return run_entries(workload, entries, jobs, trials, seed, progress)


def run_length(workload: Workload, jobs: int | None, trials: int | None) -> tuple[int, int, int]:
    """The warm-up and the counted jobs of a trial, and the number of trials."""
    for flag, value, most in (("--jobs", jobs, MAX_JOBS), ("--trials", trials, MAX_TRIALS)):
        if value is not None and not 1 <= value <= most:
            raise InputError(f"{flag} must be from 1 to {most:,}, not {value}")
    if replayed := workload.replayed_jobs:
        return 0, min(jobs or replayed, replayed), trials or 1
    return (jobs or DEFAULT_JOBS) // 10, jobs or DEFAULT_JOBS, trials or DEFAULT_TRIALS


def run_entries(
    workload: Workload,
    entries: Sequence[tuple[Policy, Thresholds | None]],
    jobs: int | None,
    trials: int | None,
    seed: int,
    progress: Progress | None = None,
) -> list[Result]:
    warmup, jobs, trials = run_length(workload, jobs, trials)
    check_seed(seed)
    acting = [
        policy.when_blind if workload._useless_tags and not given else policy for policy, given in entries
    ]
    settings = [workload._setting_for(policy) for policy, _ in entries]
    runs = [
        (policy, given or policy.recipe(workload._traffic_in(setting)), setting)
        for policy, (_, given), setting in zip(acting, entries, settings, strict=True)
    ]
    class_ends, total = workload._class_ends, warmup + jobs
    done, stopped = [0] * trials, threading.Event()

    def run_trial(trial: int) -> list[Pooled]:
        models = [new_model(*run) for run in runs]
        pooled = [Pooled(Tally(warmup, total, class_ends, workload.sizes.mean)) for _ in runs]
        for batch in workload._batches(total, [seed, 0, trial]):
            if stopped.is_set():
                return []
            for model, run in zip(models, pooled, strict=True):
                if not run.overflowed:
                    run.tally.add(model.feed(batch))
                    run.overflowed = model.waiting > _MAX_WAITING
                    if run.overflowed:
                        run.tally.count_warmup()
            done[trial] += len(batch.gaps)
            if progress:
                progress(sum(done) / (total * trials))
        for model, run in zip(models, pooled, strict=True):
            run.tally.add(model.drain())
            count, seconds = run.tally.counts.stretches.sum(axis=0)
            run.means.append(seconds / count)
        return pooled

    with all_cores(stopped) as executor:
        outcomes = executor.map(run_trial, range(trials))
        totals = next(outcomes)
        for outcome in outcomes:
            for pooled, trial in zip(totals, outcome, strict=True):
                pooled.add(trial)
    return [
        pooled.result(policy.name, thresholds, workload, setting.members)
        for (policy, _), (_, thresholds, setting), pooled in zip(entries, runs, totals, strict=True)
    ]


def check_seed(seed: int) -> None:
    if seed < 0:
        raise InputError(f"--seed must be 0 or more, not {seed}")


@contextmanager
def all_cores(stopped: threading.Event | None = None) -> Iterator[ThreadPoolExecutor]:
    """Threads are enough, since the kernels release the GIL. On Ctrl-C, `stopped` tells them to end."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    executor = ThreadPoolExecutor(cores)
    try:
        yield executor
    finally:
        if stopped:
            stopped.set()
        executor.shutdown(cancel_futures=True)
