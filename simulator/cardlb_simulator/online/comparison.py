"""Compares policies on recorded requests, and pools their trials into results."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean, median_low
from typing import NamedTuple

import numpy as np

from cardlb import Empirical, InputError
from cardlb.distributions import Floats
from cardlb.policies import get_policy
from cardlb_simulator.online.untagged import Learned, Run, Trial, ignores_sizes, read_all
from cardlb_simulator.results import Pooled, Result
from cardlb_simulator.simulation import Progress, check_seed, run_length
from cardlb_simulator.traces.recorded import Recorded, Request
from cardlb_simulator.twin.batches import Served
from cardlb_simulator.twin.tally import Tally
from cardlb_simulator.workload import Workload

BASELINE = "least-connections"
_DEFAULT_JOBS_IN_ALL, _MOST_DEFAULT_TRIALS = 10_000, 5  # learning costs 1 to 2 ms a job
_MOST_LOGGED_JOBS = 4000
_MOST_FIELDS, _LEAST_SHARE = 8, 0.01


class Field(NamedTuple):
    name: str | None  # None if the requests have too many names to keep
    share: float


@dataclass(frozen=True)
class Prediction:
    """Over the trials of the first policy that reads sizes."""

    in_use_from: int | None = None  # the first job predicted, counted from 1; the median of the trials
    predicted_share: float = 0.0
    correlation: float | None = None
    fields: tuple[Field, ...] = ()


@dataclass(frozen=True)
class Comparison:
    results: list[Result]
    baseline: Result
    exact_tags: list[Result]  # of the policies that read sizes, if asked for
    prediction: Prediction | None  # None if no policy reads sizes
    trials: int


def first_jobs(recorded: Recorded, jobs: int | None) -> tuple[Sequence[Request], Floats]:
    """The first requests and their times, or all of them."""
    if recorded.seconds is None:
        raise InputError(
            'the requests have no "seconds": a simulation needs the time that each took, '
            "so add it to every line"
        )
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs must be 1 or more, not {jobs}")
    if not recorded.seconds[:jobs].any():
        raise InputError('every request has "seconds" of 0: give the time that each took')
    return recorded.requests[:jobs], np.array(recorded.seconds[:jobs], np.float64)


def workload_of(seconds: Floats, workers: int, load: float) -> Workload:
    return Workload.poisson(Empirical(seconds), workers=workers, load=load)


def default_trials(jobs: int) -> int:
    return min(max(_DEFAULT_JOBS_IN_ALL // jobs, 1), _MOST_DEFAULT_TRIALS)


def compare(
    workload: Workload,
    requests: Sequence[Request],
    seconds: Floats,
    names: Sequence[str],
    *,
    exact_tags: bool = False,
    trials: int | None = None,
    seed: int = 1,
    progress: Progress | None = None,
) -> Comparison:
    if trials is None:
        trials = default_trials(len(seconds))
    run_length(workload, None, trials)
    check_seed(seed)
    sized = [name for name in names if not ignores_sizes(get_policy(name))]
    entries = [(name, False) for name in dict.fromkeys([BASELINE, *names])]
    entries += [(name, True) for name in sized if exact_tags]
    readings = read_all(requests if sized or not workload._kind.is_the_papers else ())
    pooled = {entry: Pooled(new_tally(seconds)) for entry in entries}
    last_runs: dict[tuple[str, bool], Run] = {}
    learned: list[Learned | None] = []
    for number in range(trials):
        trial = Trial(workload, seconds, readings, [seed, number])
        for done, (name, tagged) in enumerate(entries, 1):
            run = (trial.with_exact_tags if tagged else trial.without_tags)(get_policy(name))
            add_run(pooled[name, tagged], run, seconds)
            last_runs[name, tagged] = run
            if [name] == sized[:1] and not tagged:
                learned.append(run.learned)
            if progress:
                progress((number + done / len(entries)) / trials)
    results = {
        entry: result_of(pooled[entry], entry[0], last_runs[entry], workload, len(seconds))
        for entry in entries
    }
    return Comparison(
        [results[name, False] for name in names],
        results[BASELINE, False],
        [result for (_, tagged), result in results.items() if tagged],
        _prediction(learned, len(seconds), readings.names) if sized else None,
        trials,
    )


def compare_on_log(
    workload: Workload,
    names: Sequence[str],
    seed: int,
    progress: Progress | None = None,
    *,
    exact_tags: bool = True,
) -> Comparison:
    """On the last jobs of a trace, with only their methods and targets to go by."""
    last = workload._stretch(slice(-_MOST_LOGGED_JOBS, None))
    assert last._trace is not None
    requests = [
        Request(method.encode(), target.encode(), b"", b"") for method, target in last._trace._requests.rows()
    ]
    return compare(
        last,
        requests,
        last._trace.sizes,
        names,
        exact_tags=exact_tags,
        trials=1,
        seed=seed,
        progress=progress,
    )


def new_tally(seconds: Floats) -> Tally:
    median, top = np.quantile(seconds, [0.5, 0.99])
    return Tally(0, len(seconds), (float(median), float(top)), float(seconds.mean()))


def add_run(pooled: Pooled, run: Run, seconds: Floats) -> None:
    numbers = np.arange(len(seconds))
    pooled.tally.add(Served(numbers, seconds, run.responses, np.zeros_like(numbers)))
    pooled.means.append(float(run.responses.mean()))


def result_of(pooled: Pooled, name: str, last: Run, workload: Workload, recorded: int) -> Result:
    """The usual advice to raise --jobs is of no use with a file's fixed length."""
    result = replace(pooled.result(name, last.thresholds, workload, last.members), _recorded_jobs=recorded)
    if not result.stable or workload.replayed_jobs:
        return result
    unsure = result.ci95 > 0.25 * result.mean
    warning = "the mean is uncertain by over 25%: raise --trials, or record more requests"
    return replace(result, warnings=(warning,) if unsure else ())


def _prediction(trials: Sequence[Learned | None], jobs: int, names: dict[int, str]) -> Prediction:
    used = [trial for trial in trials if trial]
    if not used:
        return Prediction()
    lasted = [trial.shares for trial in used if trial.shares]
    shares: dict[int, float] = defaultdict(float)
    for each in lasted:
        for field, share in each.items():
            shares[field] += share / len(lasted)
    best = sorted(shares.items(), key=lambda entry: -entry[1])[:_MOST_FIELDS]
    return Prediction(
        median_low(trial.first_job for trial in used),
        sum(trial.jobs for trial in used) / (jobs * len(trials)),
        fmean(trial.correlation for trial in used),
        tuple(Field(names.get(field), share) for field, share in best if share >= _LEAST_SHARE),
    )
