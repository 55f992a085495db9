"""Tunes a policy on one sample, and scores it on another beside its recipe and `lwl`."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from cardlb import InputError, Thresholds
from cardlb.policies import POLICIES, Policy, get_policy
from cardlb_simulator.advice import advise, costs_tail
from cardlb_simulator.quantiles import TAIL, can_judge, nearest_judged
from cardlb_simulator.results import Result
from cardlb_simulator.search import Sample, search
from cardlb_simulator.simulation import Progress, all_cores, check_seed, run_entries, run_length
from cardlb_simulator.workload import Workload

FITTED_SHARE = 0.6  # of a trace; the rest is for scoring
_USUAL = "least-connections"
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

    def ranking(self, usual: Result | None) -> Callable[[Result], tuple[bool, bool, float]]:
        """A key by which the best is lowest. No mean makes up for a worse tail than `usual` has."""

        def key(result: Result) -> tuple[bool, bool, float]:
            percent = self.percentile and nearest_judged(self.percentile, result._recorded_jobs)
            worse_tail = bool(usual and not percent and costs_tail(result._times, usual._times))
            return not result.stable, worse_tail, result._times.figure(percent)

        return key


@dataclass(frozen=True)
class Tuning:
    """All results are from jobs that the search did not see. `tuned` may act as its policy's fallback."""

    tuned: Result
    baselines: list[Result]
    beats_lwl: bool
    scored_on: Workload
    least_connections: Result | None = None  # on the same jobs; `tune` always gives it
    _asked: tuple[Result, ...] = field(default=(), repr=False)  # each policy that was named, the best first
    _present: Result | None = field(default=None, repr=False)  # what those have to beat


def tune(
    workload: Workload,
    policy: str = "card",
    *,
    objective: str = "mean",
    jobs: int | None = None,
    trials: int | None = None,
    seed: int = 1,
    progress: Progress | None = None,
    _present: tuple[str, Thresholds | None] = (_USUAL, None),
) -> Tuning:
    """`jobs` and `trials` are for the scoring, as in `simulate`.

    The policy "all", or names with commas between them, tunes each briefly. The result is the best of those
    that clearly beat `least-connections`, or else that itself, with the others and `lwl` as baselines.
    """
    names = list(POLICIES) if policy == "all" else list(dict.fromkeys(policy.split(",")))
    asked, goal, (present_name, pinned) = [get_policy(name) for name in names], Objective(objective), _present
    if workload.load >= 1 and not workload.replayed_jobs:
        raise InputError(f"no policy is stable at load {workload.load:g}: give a --load below 1")
    run_length(workload, jobs, trials)
    check_seed(seed)
    seen, unseen = workload._split(FITTED_SHARE)

    # Without pinned thresholds, the proxy tunes the present policy by itself.
    fitted = [get_policy(name) for name in dict.fromkeys(names if pinned else [*names, present_name])]
    fitted = [each for each in fitted if each.has_thresholds]
    entries: dict[tuple[str, str], Thresholds | None] = {}
    for index, each in enumerate(fitted):
        part = part_of(progress, 0.8 * index / len(fitted), 0.8 * (index + 1) / len(fitted))
        effort = _EFFORT // (1 if len(names) == 1 else min(len({*names, "lwl", _USUAL}), 5))
        entries[each.name, "own"] = fit(seen, each, goal, seed, effort, part)
        entries[each.name, "recipe"] = each.recipe(seen._traffic_for(each))
    for name in [*names, present_name, *(each.fallback.name for each in fitted), "lwl", _USUAL]:
        entries.setdefault((name, "own"), None)
    if pinned:
        entries[present_name, "pinned"] = pinned
    runs = [(POLICIES[name], thresholds) for (name, _), thresholds in entries.items()]
    scored = run_entries(unseen, runs, jobs, trials, seed, part_of(progress, 0.8, 1))
    results = dict(zip(entries, scored, strict=True))
    usual, lwl = results[_USUAL, "own"], results["lwl", "own"]

    def best_run(each: Policy) -> Result:
        """The search may have done worse than the recipe, or than acting as the fallback."""
        runs = [results[key] for kind in ("own", "recipe") if (key := (each.name, kind)) in results]
        if each.has_thresholds and (same := each.as_fallback(len(unseen._setting_for(each).speeds))):
            runs.insert(0, replace(results[each.fallback.name, "own"], policy=each.name, params=same))
        return min(runs, key=goal.ranking(usual if each.guards_tail or len(asked) > 1 else None))

    present = results[present_name, "pinned"] if pinned else best_run(get_policy(present_name))
    rank = goal.ranking(present if len(asked) > 1 or asked[0].guards_tail else None)
    ranked = sorted(map(best_run, asked), key=rank)
    if len(asked) == 1:
        tuned, name = ranked[0], names[0]
        others = dict.fromkeys(other for other in (asked[0].fallback.name, "lwl") if other != name)
        baselines = [results[name, "recipe"]] if asked[0].has_thresholds else []
        baselines += [results[other, "own"] for other in others]
    else:
        best = advise([result._times for result in ranked], present._times, goal.percentile).best
        tuned = next(result for result in ranked if result.policy == best.policy) if best else present
        rows = [*ranked, *(result for result in (lwl, usual) if result.policy not in names)]
        baselines = sorted((result for result in rows if result != tuned), key=rank)
    return Tuning(tuned, baselines, rank(tuned) < rank(lwl), unseen, usual, tuple(ranked), present)


def fit(
    workload: Workload,
    policy: Policy,
    goal: Objective,
    seed: int,
    effort: int,
    progress: Progress | None = None,
) -> Thresholds:
    """Search on jobs that no trial of `simulate` draws, simulating about `effort` jobs in all."""
    recorded, setting = workload._recorded_jobs, workload._setting_for(policy)
    traffic = workload._traffic_in(setting)
    if policy.guards_tail and goal.percentile is None and recorded and not can_judge(TAIL[0], recorded):
        return policy.recipe(traffic)  # a search would spend the tail that it cannot see
    effort = int(effort / (1 + traffic.workers / 30) / (6 if setting.members else 3 if policy.holding else 1))
    if workload.replayed_jobs:
        count = min(workload.replayed_jobs, _MOST_FITTED_JOBS)
    else:
        needed = 3000 * (3 + workload.sizes.scv) / (1 - workload.load)
        count = int(min(max(needed, 1e6), _MOST_FITTED_JOBS, max(effort / 150, 200 * workload.workers)))
    jobs = next(workload._batches(count, [seed, 1], batch=count))
    if not workload.replayed_jobs:
        # A heavy-tailed sample misses its nominal load, and the best thresholds depend on that most of all.
        jobs.gaps[:] *= jobs.sizes.mean() / workload.sizes.mean
    sample = Sample(jobs, setting, goal.percentile, recorded_jobs=recorded)
    if sample.never_waits(policy):
        return policy.recipe(traffic)
    with all_cores() as executor:
        shape = search(policy, sample, traffic, max(effort // count, 40), None, executor.map, progress)
    return shape.thresholds(traffic.sizes)


def part_of(progress: Progress | None, start: float, end: float) -> Progress | None:
    """A callback for one step of a longer task."""
    return (lambda share: progress(start + share * (end - start))) if progress else None
