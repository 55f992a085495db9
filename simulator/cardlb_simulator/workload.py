"""The traffic and the pool to simulate. It draws the jobs, the same ones for every policy."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cardlb import Empirical, InputError, SizeDistribution, parse_sizes
from cardlb.recipes import Traffic
from cardlb_simulator.traces import Trace
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting

MAX_WORKERS = 100_000
_BATCH = 1 << 14  # fits the processor's cache
_MIN_SPLIT_JOBS = 100


@dataclass(frozen=True)
class Workload:
    """Make one with `poisson` or `from_trace`, and set the optional fields with `dataclasses.replace`."""

    sizes: SizeDistribution
    workers: int
    load: float
    max_wait: float = math.inf  # seconds after which a held job goes next
    _trace: Trace | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS:,}, not {self.workers}")
        if not 0 < self.load < math.inf:
            raise InputError(f"--load must be a number above 0, such as 0.8, not {self.load:g}")
        if not self.max_wait > 0:
            raise InputError(f"--max-wait must be above 0, not {self.max_wait:g}")

    @classmethod
    def poisson(cls, sizes: SizeDistribution | str, *, workers: int, load: float) -> Self:
        """Poisson arrivals. `sizes` may be text such as "weibull:mean=1,scv=10"."""
        return cls(parse_sizes(sizes) if isinstance(sizes, str) else sizes, workers, load)

    @classmethod
    def from_trace(cls, trace: Trace, *, workers: int, load: float | None = None) -> Self:
        """Replay a trace, with time rescaled to `load` if that is given.

        A trace without times needs a load, and gives Poisson arrivals with sizes drawn from it.
        """
        sizes = Empirical(trace.sizes)
        if trace.arrivals is None:
            if load is None:
                raise InputError("the trace has no times, so give --load, or name them with --time-column")
        elif trace.arrivals[-1] <= trace.arrivals[0]:
            raise InputError("the trace's jobs all arrive at once: give --time-column none and a --load")
        elif load is None:
            load = _work_rate(trace) / max(workers, 1)
        return cls(sizes, workers, load, _trace=trace)

    @property
    def replayed_jobs(self) -> int | None:
        """How many jobs the trace has, if its own arrivals are replayed."""
        return len(self._trace.sizes) if self._trace and self._trace.arrivals is not None else None

    def at_load(self, load: float) -> Self:
        return replace(self, load=load)

    def on_workers(self, workers: int) -> Self:
        """The same traffic on another number of workers."""
        return replace(self, workers=workers, load=self.load * self.workers / workers)

    # The rest is for this package.

    @functools.cached_property
    def _traffic(self) -> Traffic:
        return Traffic(self.sizes, self.load, self._setting.speeds)

    @functools.cached_property
    def _setting(self) -> Setting:
        return Setting([1.0] * self.workers, max_wait=self.max_wait)

    @functools.cached_property
    def _class_ends(self) -> tuple[float, float]:
        """Small jobs are the lower half, and large ones the top 1%."""
        sizes = self._trace.sizes if self._trace else self.sizes.sample(np.random.default_rng(0), 200_000)
        median, top = np.quantile(sizes, [0.5, 0.99])
        return float(median), float(top)

    def _batches(self, jobs: int, seed: list[int], batch: int = _BATCH) -> Iterator[Jobs]:
        rng, trace = np.random.default_rng(seed), self._trace
        for start in range(0, jobs, batch):
            count = min(batch, jobs - start)
            if trace and trace.arrivals is not None:
                before = trace.arrivals[max(start - 1, 0)]
                gaps = np.diff(trace.arrivals[start : start + count], prepend=before)
                gaps *= self._time_scale
                sizes = np.array(trace.sizes[start : start + count], np.float64)
            else:
                gaps = rng.standard_exponential(count)
                gaps *= self.sizes.mean / (self.load * self.workers)
                sizes = self.sizes.sample(rng, count)
            yield Jobs(gaps, sizes, sizes, rng.random(count))

    @functools.cached_property
    def _time_scale(self) -> float:
        assert self._trace is not None
        return _work_rate(self._trace) / (self.load * self.workers)

    def _split(self, share: float) -> tuple[Self, Self]:
        """The first `share` of a trace and the rest, on the same time scale."""
        trace = self._trace
        if trace is None:
            return self, self
        if len(trace.sizes) < _MIN_SPLIT_JOBS:
            raise InputError(
                f"tuning needs {_MIN_SPLIT_JOBS} jobs or more, and the trace has {len(trace.sizes)}"
            )
        middle = round(share * len(trace.sizes))
        return self._stretch(trace, slice(middle)), self._stretch(trace, slice(middle, None))

    def _stretch(self, trace: Trace, rows: slice) -> Self:
        arrivals = None if trace.arrivals is None else trace.arrivals[rows] * self._time_scale
        part = replace(trace, sizes=trace.sizes[rows], arrivals=arrivals)
        alone = self.from_trace(part, workers=self.workers, load=self.load if arrivals is None else None)
        return replace(self, sizes=alone.sizes, load=alone.load, _trace=part)


def _work_rate(trace: Trace) -> float:
    assert trace.arrivals is not None
    return float(trace.sizes.sum() / (trace.arrivals[-1] - trace.arrivals[0]))
