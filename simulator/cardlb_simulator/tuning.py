"""Tunes a policy on one sample, and scores it on another beside its recipe and `lwl`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from cardlb import InputError, Thresholds
from cardlb.policies import POLICIES, Policy, get_policy
from cardlb_simulator.quantiles import TAIL
from cardlb_simulator.results import Result
from cardlb_simulator.search import Sample, search
from cardlb_simulator.simulation import Progress, all_cores, check_seed, run_entries, run_length
from cardlb_simulator.workload import Workload

FITTED_SHARE = 0.6  # of a trace; the rest is for scoring
_MOST_FITTED_JOBS = 3_000_000
_TAIL_NOISE = (1.05, 1.15)  # how far a p99 and a p99.9 may pass another's by chance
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

    def ranking(self, usual: Result | None) -> Callable[[Result], tuple[bool, bool, float]]:
        """A key by which the best is lowest. No mean makes up for a worse tail than `usual` has."""

        def key(result: Result) -> tuple[bool, bool, float]:
            costs_tail = False
            if usual and self.percentile is None:
                bounds = zip(TAIL, _TAIL_NOISE, strict=True)
                costs_tail = any(result.percentile(p) > most * usual.percentile(p) for p, most in bounds)
            return not result.stable, costs_tail, self.of(result)

        return key


@dataclass(frozen=True)
class Tuning:
    """All results are from jobs that the search did not see. If nothing beat `lwl`, `tuned` acts as `lwl`."""

    tuned: Result
    baselines: list[Result]
    beats_lwl: bool
    scored_on: Workload
    least_connections: Result | None = None  # on the same jobs; `tune` always gives it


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
    """`jobs` and `trials` are for the scoring, as in `simulate`.

    The policy "all" tunes each policy briefly, and gives the best with the others as baselines. For the mean,
    that is the best of those whose tail is no worse than that of `least-connections`. Names with commas
    between them are compared in the same way, beside those two baselines.
    """
    names = list(POLICIES) if policy == "all" else policy.split(",")
    compares = len(names) > 1
    policies = [
        get_policy(name) for name in dict.fromkeys([*names, *["lwl", "least-connections"] * compares])
    ]
    goal, lwl, usual = Objective(objective), POLICIES["lwl"], POLICIES["least-connections"]
    if workload.load >= 1 and not workload.replayed_jobs:
        raise InputError(f"no policy is stable at load {workload.load:g}: give a --load below 1")
    run_length(workload, jobs, trials)
    check_seed(seed)
    seen, unseen = workload._split(FITTED_SHARE)

    entries: list[tuple[Policy, Thresholds | None]] = []
    effort, step = _EFFORT // min(len(policies), 5), 0.8 / len(policies)
    for index, each in enumerate(policies):
        part = part_of(progress, index * step, (index + 1) * step)
        entries.append((each, fit(seen, each, goal, seed, effort, part) if each.has_thresholds else None))
    if not compares:
        (chosen,) = policies
        entries += [(chosen, chosen.recipe(seen._traffic))] if chosen.has_thresholds else []
        entries += [(chosen.fallback, None)] if chosen.fallback not in (chosen, lwl) else []
        entries += [(lwl, None)] if chosen is not lwl else []
    listed = len(entries)
    entries += [] if usual in policies else [(usual, None)]
    results = run_entries(unseen, entries, jobs, trials, seed, part_of(progress, 0.8, 1))
    plain = {result.policy: result for result in results}
    rank = goal.ranking(plain[usual.name] if compares or policies[0].guards_tail else None)
    tuned, *baselines = sorted(results, key=rank) if compares else results[:listed]
    if not compares and policies[0].has_thresholds:
        tuned = min(tuned, baselines[0], key=rank)  # the recipe, should the search have done worse
    chosen = POLICIES[tuned.policy]
    for rival in (chosen.fallback, lwl):
        if rival is not chosen and rival.name in plain and rank(plain[rival.name]) <= rank(tuned):
            same = chosen.as_fallback(workload.workers) if rival is chosen.fallback else None
            tuned = replace(plain[rival.name], policy=chosen.name, params=same) if same else plain[rival.name]
    return Tuning(tuned, baselines, rank(tuned) < rank(plain["lwl"]), unseen, plain[usual.name])


def fit(
    workload: Workload,
    policy: Policy,
    goal: Objective,
    seed: int,
    effort: int,
    progress: Progress | None = None,
) -> Thresholds:
    """Search on jobs that no trial of `simulate` draws, simulating about `effort` jobs in all."""
    effort = int(effort / (1 + workload.workers / 30) / (3 if policy.holding else 1))
    if workload.replayed_jobs:
        count = min(workload.replayed_jobs, _MOST_FITTED_JOBS)
    else:
        needed = 3000 * (3 + workload.sizes.scv) / (1 - workload.load)
        count = int(min(max(needed, 1e6), _MOST_FITTED_JOBS, max(effort / 150, 200 * workload.workers)))
    jobs = next(workload._batches(count, [seed, 1], batch=count))
    if not workload.replayed_jobs:
        # A heavy-tailed sample misses its nominal load, and the best thresholds depend on that most of all.
        jobs.gaps[:] *= jobs.sizes.mean() / workload.sizes.mean
    sample = Sample(jobs, workload._setting, goal.percentile, recorded_jobs=workload._recorded_jobs)
    traffic = workload._traffic
    with all_cores() as executor:
        shape = search(policy, sample, traffic, max(effort // count, 40), None, executor.map, progress)
    return shape.thresholds(traffic.sizes)


def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    """A callback for one step of a longer task."""
    return (lambda share: progress(start + share * (end - start))) if progress else None
