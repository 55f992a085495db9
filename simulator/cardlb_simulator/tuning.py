"""Tunes a policy on one sample, and scores it on another beside its recipe and `lwl`."""

import re
from dataclasses import dataclass, replace

from cardlb import InputError, Thresholds
from cardlb.policies import POLICIES, Policy, get_policy
from cardlb_simulator.results import Result
from cardlb_simulator.search import Sample, search
from cardlb_simulator.simulation import Progress, all_cores, check_seed, run_entries, run_length
from cardlb_simulator.workload import Workload

FITTED_SHARE = 0.6  # of a trace; the rest is for scoring
_MOST_FITTED_JOBS = 3_000_000
_EFFORT = 500_000_000  # simulated jobs on a small pool, about 10 s on two cores


@dataclass(frozen=True)
class Objective:
    """What to minimise: "mean", or a percentile such as "p99"."""

    name: str

    def __post_init__(self) -> None:
        if not re.fullmatch(r"mean|p[1-9]\d?(\.\d+)?", self.name):
            raise InputError(
                f"the objective must be mean or a percentile such as p99 or p99.9, not {self.name!r}"
            )

    @property
    def percentile(self) -> float | None:
        return None if self.name == "mean" else float(self.name[1:])

    def of(self, result: Result) -> float:
        return result.mean if self.percentile is None else result.percentile(self.percentile)


@dataclass(frozen=True)
class Tuning:
    """All results are from jobs that the search did not see. If nothing beat `lwl`, `tuned` acts as `lwl`."""

    tuned: Result
    baselines: list[Result]
    beats_lwl: bool
    scored_on: Workload


def tune(
    workload: Workload,
    policy: str = "card",
    *,
    objective: str = "mean",
    jobs: int | None = None,
    trials: int | None = None,
    seed: int = 1,
    progress: Progress | None = None,
) -> Tuning:
    """`jobs` and `trials` are for the scoring, as in `simulate`."""
    chosen, goal, lwl = get_policy(policy), Objective(objective), POLICIES["lwl"]
    if not chosen.has_thresholds:
        tunable = ", ".join(name for name, other in POLICIES.items() if other.has_thresholds)
        raise InputError(f"{policy} has nothing to tune: choose from {tunable}")
    if workload.load >= 1 and not workload.replayed_jobs:
        raise InputError(f"no policy is stable at load {workload.load:g}: give a --load below 1")
    run_length(workload, jobs, trials)
    check_seed(seed)
    seen, unseen = workload._split(FITTED_SHARE)
    found = fit(seen, chosen, goal, seed, _EFFORT, part_of(progress, 0, 0.85))
    entries = [(chosen, found), (chosen, chosen.recipe(seen._traffic)), (lwl, None)]
    tuned, recipe, least_work = run_entries(unseen, entries, jobs, trials, seed, part_of(progress, 0.85, 1))

    beats_lwl = goal.of(tuned) < goal.of(least_work) and (tuned.stable or not least_work.stable)
    if not beats_lwl:
        same = chosen.as_least_work(workload.workers)
        tuned = replace(least_work, policy=policy, params=same) if same else least_work
    return Tuning(tuned, [recipe, least_work], beats_lwl, unseen)


def fit(
    workload: Workload,
    policy: Policy,
    goal: Objective,
    seed: int,
    effort: int,
    progress: Progress | None = None,
) -> Thresholds:
    """Search on jobs that no trial of `simulate` draws, simulating about `effort` jobs in all."""
    effort = int(effort / (1 + workload.workers / 30))
    if workload.replayed_jobs:
        count = min(workload.replayed_jobs, _MOST_FITTED_JOBS)
    else:
        needed = 3000 * (3 + workload.sizes.scv) / (1 - workload.load)
        count = int(min(max(needed, 1e6), _MOST_FITTED_JOBS, max(effort / 150, 200 * workload.workers)))
    jobs = next(workload._batches(count, [seed, 1], batch=count))
    if not workload.replayed_jobs:
        # A heavy-tailed sample misses its nominal load, and the best thresholds depend on that most of all.
        jobs.gaps[:] *= jobs.sizes.mean() / workload.sizes.mean
    sample, traffic = Sample(jobs, workload._setting, goal.percentile), workload._traffic
    with all_cores() as executor:
        shape = search(policy, sample, traffic, max(effort // count, 40), None, executor.map, progress)
    return shape.thresholds(traffic.sizes)


def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    """A callback for one step of a longer task."""
    return (lambda share: progress(start + share * (end - start))) if progress else None
