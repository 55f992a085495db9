"""Compares policies on workers that swap models or cache prompts, with `warm` and without."""

import json
import math
from collections.abc import Sequence
from statistics import fmean, median_low
from typing import NamedTuple

import numpy as np

from cardlb import InputError, Thresholds
from cardlb.distributions import Floats
from cardlb.learning.warmth.study import Found, WarmSetting
from cardlb.policies import get_policy
from cardlb.prediction.features import Names
from cardlb.warmth.marks import PREFIX, PREFIX_NAME, ColdCost, Marks, source_of
from cardlb.warmth.reading import MarkReader
from cardlb_simulator.backends import is_ordinary
from cardlb_simulator.online.comparison import BASELINE, add_run, default_trials, new_tally, result_of
from cardlb_simulator.online.swaps import Arrivals, SwapLoop
from cardlb_simulator.online.untagged import Run, gaps_at_load, read_all
from cardlb_simulator.results import Pooled, Result
from cardlb_simulator.simulation import Progress, check_seed, run_length
from cardlb_simulator.traces.recorded import Request
from cardlb_simulator.workload import Workload

DEFAULT_FIELD = "json:model"
_MOST_KEPT, _MOST_MODELS = 1000, 100_000
_KEPT_PROMPTS, _PREFILL_BYTES = 8, 1000


class Caches(NamedTuple):
    """What the workers keep. None stands for what was not given."""

    swap: float | None = None  # seconds to load another value of the `field`
    field: str = DEFAULT_FIELD
    prefill: float | None = None  # seconds for 1,000 bytes of text that are not cached
    keeps: int | None = None

    def costs(self) -> dict[str, ColdCost]:
        """By the name of their source."""
        for flag, seconds in (("--swap", self.swap), ("--prefill", self.prefill)):
            if seconds is not None and not 0 < seconds < math.inf:
                raise InputError(f"{flag} must be a number of seconds above 0, not {seconds:g}")
        if self.keeps is not None and not 1 <= self.keeps <= _MOST_KEPT:
            raise InputError(f"--keeps must be from 1 to {_MOST_KEPT:,}, not {self.keeps}")
        costs = {}
        if self.swap:
            costs[self.field] = ColdCost(source_of(self.field), self.swap, self.keeps or 1)
        if self.prefill:
            costs[PREFIX_NAME] = ColdCost(PREFIX, self.prefill / _PREFILL_BYTES, self.keeps or _KEPT_PROMPTS)
        return costs


class Row(NamedTuple):
    result: Result
    warm: bool  # the setting: "auto" or false
    cold_share: float  # of the workers' busy time


class SwapComparison(NamedTuple):
    rows: list[Row]  # the first is of least-connections
    trials: int
    found_at: int | None  # jobs that had come by then: the median over the runs that found something
    found: list[tuple[str | None, Found]]  # at the end of the last such run, with each source's name


def requests_for_models(models: int, count: int, seed: int) -> list[Request]:
    """The n-th model is asked for 1/n as often as the first."""
    if not 1 <= models <= _MOST_MODELS:
        raise InputError(f"--models must be from 1 to {_MOST_MODELS:,}, not {models}")
    shares = 1 / np.arange(1, models + 1)
    drawn = np.random.default_rng(seed).choice(models, count, p=shares / shares.sum()).tolist()
    bodies = (json.dumps({"model": f"model-{number}"}).encode() for number in drawn)
    return [Request(b"POST", b"/", b"application/json", body) for body in bodies]


def compare_with_swaps(
    workload: Workload,
    requests: Sequence[Request],
    seconds: Floats,
    names: Sequence[str],
    caches: Caches,
    *,
    trials: int | None = None,
    seed: int = 1,
    progress: Progress | None = None,
) -> SwapComparison:
    """Ordinary balancers run as they do elsewhere, with no regard to warmth."""
    trials = default_trials(2 * len(seconds)) if trials is None else trials
    run_length(workload, None, trials)
    check_seed(seed)
    costs, field_names = caches.costs(), Names()
    true_marks, marks = (
        _read(requests, MarkReader(Names(), list(costs))),
        _read(requests, MarkReader(field_names)),
    )
    for name, cost in costs.items():
        if not any(cost.source in each for each in true_marks):
            raise InputError(
                "no request has a text of over 64 bytes, so none can be cached: drop --prefill"
                if cost.source == PREFIX
                else f"no request has the field {name!r:.80}: name the model's field with --swap-by"
            )
    readings = read_all(requests).each
    entries = [(name, False) for name in dict.fromkeys([BASELINE, *names])]
    entries += [
        (name, True) for name in names if not is_ordinary(policy := get_policy(name)) and policy.follows_load
    ]
    pooled = {entry: Pooled(new_tally(seconds)) for entry in entries}
    loops: dict[tuple[str, bool], list[tuple[float, int | None, tuple[Found, ...], Run]]] = {}
    for trial in range(trials):
        gaps = gaps_at_load(workload, seconds, np.random.default_rng([seed, trial]), [seed, trial])
        for done, (name, warm) in enumerate(entries, 1):
            speeds = workload._setting.speeds
            loop = SwapLoop(get_policy(name), speeds, [*costs.values()], WarmSetting(warm), workload.max_wait)
            responses = loop.responses(Arrivals(gaps, seconds, readings, marks, true_marks))
            add_run(pooled[name, warm], run := Run(responses, loop.plan.thresholds or Thresholds()), seconds)
            cold_share = loop.cold_seconds / (loop.cold_seconds + seconds.sum())
            loops.setdefault((name, warm), []).append((cold_share, loop.found_at, loop.plan.warm, run))
            if progress:
                progress((trial + done / len(entries)) / trials)
    rows = [
        Row(
            result_of(pooled[name, warm], name, runs[-1][3], workload, len(seconds)),
            warm,
            fmean(run[0] for run in runs),
        )
        for (name, warm), runs in loops.items()
    ]
    finds = [(at, found) for runs in loops.values() for _, at, found, _ in runs if at and found]
    known = field_names.by_hash() | {PREFIX: PREFIX_NAME}
    last = [(known.get(each.cost.source), each) for each in finds[-1][1]] if finds else []
    return SwapComparison(rows, trials, median_low(at for at, _ in finds) if finds else None, last)


def _read(requests: Sequence[Request], reader: MarkReader) -> list[Marks]:
    return [reader.read(each.target, {b"content-type": each.content_type}, each.body) for each in requests]
