"""The fewest workers on which recent jobs, at the present rate, would meet a target."""

import math
from dataclasses import replace

import numpy as np

from cardlb import Empirical
from cardlb.distributions import Floats
from cardlb.learning.demand import Question, Staffing, best_capacity, typical_backend
from cardlb.policies import POLICIES
from cardlb.recipes import Traffic
from cardlb_simulator.online.review import as_sample, repeated
from cardlb_simulator.online.what_if import likely_responses, on_members
from cardlb_simulator.search import Sample, fewest

_JOBS = 100_000
_MOST_BUSY = 200.0  # a larger pool is slow to simulate, and the square root errs on the safe side for it
_MOST_BUSY_BACKENDS = 50.0  # of those that have several slots
_NEAR = 1.05  # of the jobs' own times, which no number of workers can beat
_LEAST_WINDOW_JOBS = 200


def staffing(question: Question, mean: float | None, p99: float | None, max_wait: float) -> Staffing:
    recent, policy = question.recent, POLICIES[question.recent.policy]
    backend = typical_backend(recent.members) if recent.members else None
    busy = min(question.busy, _MOST_BUSY_BACKENDS if backend else _MOST_BUSY)
    speed = backend.speed if backend else float(np.median(recent.speeds))
    capacity = best_capacity(backend) if backend else speed
    gaps = _steady(recent.gaps, max(question.window_jobs, _LEAST_WINDOW_JOBS))
    count = max(len(gaps), len(recent.sizes))
    gaps, sizes, estimates = (np.resize(each, count) for each in (gaps, recent.sizes, recent.estimates))
    whole = as_sample(replace(recent, gaps=gaps, sizes=sizes, estimates=estimates), max_wait)
    jobs, spread = repeated(whole.jobs, _JOBS, busy, (capacity,)), Empirical(estimates)

    asked = np.array([mean or math.inf, p99 or math.inf])
    targets = np.maximum(asked, _NEAR * _times(jobs.sizes / speed))

    def meets(workers: int) -> bool:
        setting = replace(whole.setting, speeds=(speed,) * workers, always_in_slots=True)
        load = busy / workers
        if backend:
            setting = on_members(Sample(jobs, setting), (backend,) * workers, policy)
            load = busy * capacity / sum(setting.speeds)
            if load >= 1:
                return False
        sample, traffic = (
            Sample(jobs, setting),
            Traffic(spread, load, setting.speeds, backends=len(setting.members)),
        )
        return bool((_times(likely_responses(recent, sample, policy, traffic)) <= targets).all())

    most = 20 * math.ceil(busy) + 20
    workers = fewest(meets, math.floor(busy), most)
    return Staffing(busy, workers or most, bool(workers and (targets == asked).all()))


def _times(responses: Floats) -> Floats:
    return np.array([responses.mean(), np.percentile(responses, 99)])


def _steady(gaps: Floats, block: int) -> Floats:
    """With the bursts kept, and the slow rises and falls taken out."""
    parts = np.array_split(gaps, max(len(gaps) // block, 1))
    return np.concatenate([part / part.mean() if part.any() else np.ones(len(part)) for part in parts])
