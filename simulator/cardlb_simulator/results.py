"""What a simulation found for one policy, and whether to trust it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import stdtrit

from cardlb import Thresholds
from cardlb.capacity.allowances import Allowance, Member
from cardlb.distributions import Floats
from cardlb.policies import POLICIES
from cardlb_simulator.advice import Times
from cardlb_simulator.backends import capacity_without_slots, is_ordinary
from cardlb_simulator.twin.tally import STRETCHES, Tally
from cardlb_simulator.workload import Workload

_SIZE_CLASSES = ("small", "medium", "large")


@dataclass(frozen=True)
class Result:
    """Response times in seconds. `ci95` is the half-width of the mean's 95% interval."""

    policy: str
    params: Thresholds
    mean: float
    ci95: float
    jobs: int
    stable: bool
    warnings: tuple[str, ...]
    _tally: Tally = field(repr=False, compare=False)
    _recorded_jobs: int = field(default=0, repr=False, compare=False)  # `jobs`, less any repeats
    # Of each worker, unless they are the paper's or the policy sends every job at once.
    _allowance: Allowance | None = field(default=None, repr=False, compare=False)

    @property
    def _times(self) -> Times:
        sums = self._tally.counts.stretches[:, 1]
        return Times(self.policy, self.mean, self.percentile, sums, self._recorded_jobs, self.stable)

    def percentile(self, percent: float) -> float:
        """Accurate to 0.8%."""
        return self._tally.quantile(percent / 100)

    @property
    def p50(self) -> float:
        return self.percentile(50)

    @property
    def p99(self) -> float:
        return self.percentile(99)

    @property
    def by_size(self) -> dict[str, dict[str, float]]:
        """Count, mean, p50 and p99 of the lower half of sizes, the next 49% and the top 1%, if any."""
        tally = self._tally
        return {
            name: {
                "count": count,
                "mean": float(tally.counts.class_sums[index] / count),
                "p50": tally.quantile(0.5, index),
                "p99": tally.quantile(0.99, index),
            }
            for index, name in enumerate(_SIZE_CLASSES)
            if (count := int(tally.counts.times[index].sum()))
        }

    def response_by_size(self, min_jobs: int = 1) -> tuple[Floats, Floats]:
        """Mean size and mean response time in each half octave of sizes that has `min_jobs`."""
        counts, sizes, responses = self._tally.counts.by_size.T
        seen = counts >= max(min_jobs, 1)
        return sizes[seen] / counts[seen], responses[seen] / counts[seen]

    def as_json(self) -> dict[str, Any]:
        return {
            "policy": self.policy,
            "mean": self.mean,
            "ci95": self.ci95,
            "p50": self.p50,
            "p90": self.percentile(90),
            "p99": self.p99,
            "p999": self.percentile(99.9),
            "params": self.params.as_json(),
            "by_size": self.by_size,
            "holds_jobs": POLICIES[self.policy].holding is not None,  # if so, the lower bound does not apply
            **({"slots": self._allowance.slots} if self._allowance else {}),
            "jobs": self.jobs,
            "stable": self.stable,
            "warnings": list(self.warnings),
        }


@dataclass
class Pooled:
    """One policy's trials, merged as they end."""

    tally: Tally
    means: list[float] = field(default_factory=list)
    overflowed: bool = False

    def add(self, trial: "Pooled") -> None:
        self.tally.merge(trial.tally)
        self.means += trial.means
        self.overflowed |= trial.overflowed

    def result(
        self, policy: str, params: Thresholds, workload: Workload, members: Sequence[Member] = ()
    ) -> Result:
        counts, sums = self.tally.counts.stretches.T
        jobs = int(counts.sum())
        mean = float(sums.sum() / jobs)
        stretch_means = list(sums[counts > 0] / counts[counts > 0])
        # Trials are independent. A single run, or a replay, has only its own stretches to go by.
        independent = len(self.means) > 1 and not workload.replayed_jobs
        ci95 = _half_width(self.means if independent else stretch_means)

        allowance, load = None, workload.load  # as a share of what the workers can do under this policy
        if members and is_ordinary(POLICIES[policy]):
            load *= workload._capacity / capacity_without_slots(members)
        elif members:
            allowance = members[0].allowance
            load *= workload._capacity / sum(member.capacity for member in members)

        warnings = []
        if workload.load >= 1:
            warnings.append(
                f"unstable: at load {workload.load:.3g} the queues grow for as long as the run lasts"
            )
        elif load >= 1 and not workload.replayed_jobs:
            given = f"with slots = {allowance.slots}" if allowance else "with every job sent at once"
            warnings.append(
                f"unstable: {given}, the workers can do only {1 / load:.0%} of the work that comes"
            )
        elif self.overflowed or _grows(stretch_means):
            warnings.append("unstable: response times kept growing, so a worker gets more than it can do")
        stable = not warnings
        if stable and workload.replayed_jobs and ci95 > 0.25 * mean:
            warnings.append(
                f"the trace is short or uneven: other traffic like it may differ by {ci95 / mean:.0%}"
            )
        elif stable and not workload.replayed_jobs:
            # A queue forgets its past in about this many jobs.
            memory = (1 + workload.sizes.scv) / (1 - load) ** 2
            if ci95 > 0.1 * mean or jobs / len(self.means) < max(20 * memory, 100 * workload.workers):
                warnings.append("too short to trust at this load and spread of sizes: raise --jobs")
        distinct = jobs // len(self.means) if workload.replayed_jobs else jobs
        recorded = min(distinct, workload._recorded_jobs or distinct)
        return Result(
            policy, params, mean, ci95, jobs, stable, tuple(warnings), self.tally, recorded, allowance
        )


def _half_width(values: Sequence[float]) -> float:
    if len(values) < 2:
        return 0.0
    return float(stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / math.sqrt(len(values)))


def _grows(stretch_means: Sequence[float]) -> bool:
    """An overloaded worker's queue grows along a straight line, which a stable one's noise does not."""
    if len(stretch_means) < STRETCHES or stretch_means[-1] <= 2 * stretch_means[0]:
        return False
    return bool(np.corrcoef(range(STRETCHES), stretch_means)[0, 1] > 0.95)
