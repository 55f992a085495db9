"""The traffic and the pool to simulate. It draws the jobs, the same ones for every policy."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Self, Unpack

import numpy as np

from cardlb import Empirical, InputError, SizeDistribution, parse_sizes
from cardlb.capacity.allowances import Work, delay_in_order
from cardlb.distributions import Floats
from cardlb.learning.curve import Accuracy, Curve, fit_curve, measure
from cardlb.policies import Policy
from cardlb.recipes import Traffic
from cardlb_simulator.backends import allowed_afresh, is_ordinary
from cardlb_simulator.traces import Trace
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting
from cardlb_simulator.worker_kind import DEFAULT_MAX_SLOTS, KindOptions, Slots, WorkerKind

MAX_WORKERS = 100_000
_BATCH = 1 << 14  # fits the processor's cache
_MIN_SPLIT_JOBS = 100
_ORDERED_JOBS = 200_000  # show how well the estimates put jobs in order


@dataclass(frozen=True)
class Workload:
    """Make one with `poisson` or `from_trace`, and set the optional fields with `dataclasses.replace`."""

    sizes: SizeDistribution
    workers: int
    load: float
    speeds: tuple[float, ...] | None = None  # of each worker; the load is a share of what all can do
    noise: float = 0.0  # sigma of the lognormal error in the tags
    max_wait: float = math.inf  # seconds after which a held job goes next
    _trace: Trace | None = None
    _: KW_ONLY
    # For workers that run several jobs at once. Sizes are then the times that jobs would take alone.
    at_once: int | None = None  # 1, or no limit if `cores` or `slowdown` is given
    cores: int | None = None  # so many jobs do not slow each other
    slowdown: float | None = None  # past that; 0, or 1 if `cores` is given
    slots: Slots | None = None  # of each worker; "auto" if it runs several jobs
    max_slots: int = DEFAULT_MAX_SLOTS

    def __post_init__(self) -> None:
        if not 1 <= self.workers <= MAX_WORKERS:
            raise InputError(f"--workers must be from 1 to {MAX_WORKERS:,}, not {self.workers}")
        if not 0 < self.load < math.inf:
            raise InputError(f"--load must be a number above 0, such as 0.8, not {self.load:g}")
        if self.speeds and (
            len(self.speeds) != self.workers or not all(1e-3 <= s <= 1e3 for s in self.speeds)
        ):
            raise InputError(
                f"--speeds needs one number from 0.001 to 1000 for each of the {self.workers} workers"
            )
        if not 0 <= self.noise <= 10:
            raise InputError(f"--noise must be from 0 to 10, not {self.noise:g}")
        if not self.max_wait > 0:
            raise InputError(f"--max-wait must be above 0, not {self.max_wait:g}")
        if self.workers > self._most_workers:
            raise InputError(
                f"{self.workers:,} workers of {self._kind.most_slots:,} slots have over {MAX_WORKERS:,}: "
                f"lower --workers or --{'max-slots' if self._kind.slots == 'auto' else 'slots'}"
            )

    @classmethod
    def poisson(
        cls, sizes: SizeDistribution | str, *, workers: int, load: float, **kind: Unpack[KindOptions]
    ) -> Self:
        """Poisson arrivals. `sizes` may be text such as "weibull:mean=1,scv=10"."""
        return cls(parse_sizes(sizes) if isinstance(sizes, str) else sizes, workers, load, **kind)

    @classmethod
    def from_trace(
        cls, trace: Trace, *, workers: int, load: float | None = None, **kind: Unpack[KindOptions]
    ) -> Self:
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
            load = _work_rate(trace) / max(workers, 1) / WorkerKind.of(**kind).concurrency.best_throughput()
        return cls(sizes, workers, load, _trace=trace, **kind)

    @property
    def replayed_jobs(self) -> int | None:
        """How many jobs the trace has, if its own arrivals are replayed."""
        return len(self._trace.sizes) if self._trace and self._trace.arrivals is not None else None

    @property
    def in_seconds(self) -> bool:
        """False for a trace whose sizes have no known unit, such as tokens."""
        return self._trace is None or self._trace.in_seconds

    def at_load(self, load: float) -> Self:
        return replace(self, load=load)

    def on_workers(self, workers: int) -> Self:
        """The same traffic on another number of workers, whose speeds repeat the present ones."""
        resized = replace(
            self, workers=workers, speeds=self.speeds and tuple(np.resize(self.speeds, workers).tolist())
        )
        return resized.at_load(self.load * self._capacity / resized._capacity)

    def at_speeds(self, speeds: Sequence[float]) -> Self:
        """The same arrivals on workers of these speeds."""
        changed = replace(self, speeds=tuple(speeds))
        return changed.at_load(self.load * self._capacity / changed._capacity)

    # The rest is for this package.

    @functools.cached_property
    def _kind(self) -> WorkerKind:
        return WorkerKind.of(self.at_once, self.cores, self.slowdown, self.slots, self.max_slots)

    @property
    def _most_workers(self) -> int:
        return MAX_WORKERS // self._kind.most_slots

    def _setting_for(self, policy: Policy, order_gain: float | None = None) -> Setting:
        """Under "auto" the slots depend on the policy, and on the estimates: see `delay_in_order`."""
        if self._kind.is_the_papers:
            return self._setting
        gain = self._order_gain if order_gain is None else order_gain
        work = Work(self.sizes.mean, gain)
        members = [self._kind.member(speed) for speed in self._setting.speeds]
        return self._setting.of_members(allowed_afresh(members, work, policy))

    def _traffic_for(self, policy: Policy) -> Traffic:
        return self._traffic_in(self._setting_for(policy))

    def _traffic_in(self, setting: Setting) -> Traffic:
        if not setting.members:
            return self._traffic
        load = self.load * self._capacity / sum(setting.speeds)
        return Traffic(self._traffic.sizes, load, setting.speeds, backends=len(setting.members))

    def _slots_for(self, policy: Policy) -> int | None:
        """Of each worker. None if every job is sent at once."""
        if self._kind.is_the_papers:
            return 1
        return None if is_ordinary(policy) else self._setting_for(policy).members[0].allowance.slots

    @functools.cached_property
    def _order_gain(self) -> float:
        rng = np.random.default_rng(0)
        sizes = self.sizes.sample(rng, _ORDERED_JOBS)
        return delay_in_order(sizes, self._estimates(sizes, rng))

    @functools.cached_property
    def _traffic(self) -> Traffic:
        """As a policy sees it: the sizes are the estimates."""
        sizes = Empirical(self._calibration[1]) if self.noise else self.sizes
        return Traffic(sizes, self.load, self._setting.speeds)

    @property
    def _recorded_jobs(self) -> int | None:
        """How many jobs the trace has, whether they are replayed or drawn from. None without a trace."""
        return len(self._trace.sizes) if self._trace else None

    @property
    def _capacity(self) -> float:
        """The seconds of work that the workers do in a second, at their best."""
        return (sum(self.speeds) if self.speeds else self.workers) * self._kind.concurrency.best_throughput()

    @functools.cached_property
    def _calibration(self) -> tuple[Curve, Floats, Accuracy]:
        """What the proxy would learn from a sample of noisy tags: their curve, estimates and accuracy."""
        rng = np.random.default_rng(0)
        sizes = self.sizes.sample(rng, 1_000_000)
        tags = self._tags(sizes, rng)
        curve = fit_curve(tags, sizes)
        estimates = curve.all_seconds(tags)
        return curve, estimates, measure(estimates, sizes)

    @property
    def _useless_tags(self) -> bool:
        return bool(self.noise) and self._calibration[2].useless

    def _tags(self, sizes: Floats, rng: np.random.Generator) -> Floats:
        return sizes * np.exp(self.noise * rng.standard_normal(len(sizes)))

    def _estimates(self, sizes: Floats, rng: np.random.Generator) -> Floats:
        return self._calibration[0].all_seconds(self._tags(sizes, rng)) if self.noise else sizes

    @functools.cached_property
    def _setting(self) -> Setting:
        """As if the workers were the paper's."""
        overrun = max(self._calibration[2].overrun, 1e-9) if self.noise else 0.0
        return Setting(self.speeds or [1.0] * self.workers, overrun, self.max_wait)

    @functools.cached_property
    def _class_ends(self) -> tuple[float, float]:
        """Small jobs are the lower half, and large ones the top 1%."""
        sizes = self._trace.sizes if self._trace else self.sizes.sample(np.random.default_rng(0), 200_000)
        median, top = np.quantile(sizes, [0.5, 0.99])
        return float(median), float(top)

    def _batches(self, jobs: int, seed: list[int], batch: int = _BATCH) -> Iterator[Jobs]:
        rng, trace = np.random.Generator(np.random.SFC64(seed)), self._trace
        (tag_rng,) = rng.spawn(1)  # so that a seed gives the same jobs at any noise
        for start in range(0, jobs, batch):
            count = min(batch, jobs - start)
            if trace and trace.arrivals is not None:
                before = trace.arrivals[max(start - 1, 0)]
                gaps = np.diff(trace.arrivals[start : start + count], prepend=before)
                gaps *= self._time_scale
                sizes = np.array(trace.sizes[start : start + count], np.float64)
            else:
                # Single precision is several times faster, and cuts off only one gap in 16 million.
                logs = np.log(1 - rng.random(count, np.float32))
                gaps = np.multiply(logs, -self.sizes.mean / (self.load * self._capacity), dtype=np.float64)
                sizes = self.sizes.sample(rng, count)
            yield Jobs(gaps, sizes, self._estimates(sizes, tag_rng), rng.random(count))

    @functools.cached_property
    def _time_scale(self) -> float:
        assert self._trace is not None
        return _work_rate(self._trace) / (self.load * self._capacity)

    def _split(self, share: float) -> tuple[Self, Self]:
        """The first `share` of a trace and the rest, each at this load however the traffic varies."""
        trace = self._trace
        if trace is None:
            return self, self
        if len(trace.sizes) < _MIN_SPLIT_JOBS:
            raise InputError(
                f"tuning needs {_MIN_SPLIT_JOBS} jobs or more, and the trace has {len(trace.sizes)}"
            )
        middle = round(share * len(trace.sizes))
        return self._stretch(slice(middle)), self._stretch(slice(middle, None))

    def _stretch(self, rows: slice) -> Self:
        trace = self._trace
        assert trace is not None
        arrivals = None if trace.arrivals is None else trace.arrivals[rows]
        requests = None if trace._requests is None else trace._requests[rows]
        part = replace(trace, sizes=trace.sizes[rows], arrivals=arrivals, _requests=requests)
        return replace(
            self, sizes=self.from_trace(part, workers=self.workers, load=self.load).sizes, _trace=part
        )


def _work_rate(trace: Trace) -> float:
    assert trace.arrivals is not None
    return float(trace.sizes.sum() / (trace.arrivals[-1] - trace.arrivals[0]))
