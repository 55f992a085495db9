"""Every request of a load test, fixed before the first is sent."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cardlb.distributions import Floats
from cardlb.errors import InputError
from cardlb.size_spec import parse_sizes
from cardlb_loadtest.scenario import MAX_LOAD, TENANT_HEADER, Scenario, Tags, require_within
from cardlb_simulator.traces import Trace
from cardlb_simulator.traces.recorded import Recorded, Request

MAX_JOBS = 5_000_000
FLOOD = 0  # among the owners of jobs, where the other tenants count from 1


def tenant_key(owner: int) -> str:
    return "flood" if owner == FLOOD else f"tenant-{owner}"


@dataclass(frozen=True)
class Tenants:
    owners: NDArray[np.int64]  # one for each job
    header: str = TENANT_HEADER


@dataclass(frozen=True)
class Schedule:
    """Arrival instants in rising order, true sizes, and tags (NaN: send none), one of each a job."""

    arrivals_s: Floats
    sizes_s: Floats
    tags: Floats
    workers: int
    requests: tuple[Request, ...] = ()  # Without them, every job is an empty request to the URL itself.
    tenants: Tenants | None = None

    def __len__(self) -> int:
        return len(self.arrivals_s)

    @property
    def span_s(self) -> float:
        return float(self.arrivals_s[-1])

    @property
    def load(self) -> float:
        return float(self.sizes_s.sum()) / (self.workers * self.span_s)


def poisson_schedule(scenario: Scenario) -> Schedule:
    """Separate random streams keep a seed's arrivals and sizes the same under every kind of tag."""
    distribution = parse_sizes(scenario.sizes)
    rate_per_s = scenario.load * scenario.workers / distribution.mean
    jobs = round(rate_per_s * scenario.duration_s) if scenario.jobs is None else scenario.jobs
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(
            f"a test takes 1 to {MAX_JOBS:,} jobs, and this one has {jobs:,} at {rate_per_s:.3g} a second: "
            "change --duration, --jobs or the mean of --sizes"
        )
    gap_rng, size_rng, tag_rng = np.random.default_rng(scenario.seed).spawn(3)
    arrivals_s = np.cumsum(gap_rng.exponential(1 / rate_per_s, jobs))
    sizes_s = distribution.sample(size_rng, jobs)
    if scenario.exact_load and sizes_s.any():
        arrivals_s *= sizes_s.sum() / (scenario.workers * scenario.load * arrivals_s[-1])
    return Schedule(arrivals_s, sizes_s, _tags(sizes_s, scenario, tag_rng), scenario.workers)


def trace_schedule(
    trace: Trace,
    scenario: Scenario,
    *,
    own_pace: bool = False,
    mean_size_s: float | None = None,
    until_s: float | None = None,
) -> Schedule:
    """The trace's first `scenario.jobs`, in order. Unless at its `own_pace`, time is scaled to the load."""
    if scenario.jobs is not None:
        require_within("--jobs", scenario.jobs, 1, MAX_JOBS)
    sizes_s = trace.sizes[: scenario.jobs]
    if not sizes_s.any():
        raise InputError("these jobs of the trace all have size 0: raise --jobs")
    if mean_size_s is not None:
        require_within("--mean-size", mean_size_s, 1e-9, 1e6)
        sizes_s = sizes_s * (mean_size_s / sizes_s.mean())
    gap_rng, _, tag_rng = np.random.default_rng(scenario.seed).spawn(3)
    if trace.arrivals is None:
        arrivals_s = np.cumsum(gap_rng.standard_exponential(len(sizes_s)))
    else:
        arrivals_s = trace.arrivals[: len(sizes_s)]
    if arrivals_s[-1] > 0 and not (own_pace and trace.arrivals is not None):
        arrivals_s = arrivals_s * (sizes_s.sum() / (scenario.workers * scenario.load * arrivals_s[-1]))
    jobs = len(sizes_s) if until_s is None else int(np.searchsorted(arrivals_s, until_s, "right"))
    if not jobs or arrivals_s[jobs - 1] == 0:
        mend = "--duration" if trace.arrivals is None else "--jobs or --duration, or give --time-column none"
        raise InputError(f"the jobs to play span no time: raise {mend}")
    if jobs > MAX_JOBS:
        raise InputError(f"a test takes at most {MAX_JOBS:,} jobs, and the trace has {jobs:,}: give --jobs")
    sizes_s = sizes_s[:jobs]
    schedule = Schedule(arrivals_s[:jobs], sizes_s, _tags(sizes_s, scenario, tag_rng), scenario.workers)
    if own_pace and schedule.load > MAX_LOAD:
        raise InputError(
            f"at its own pace the trace offers load {schedule.load:,.0f}, and the most is {MAX_LOAD}: "
            "give --size-unit or --mean-size if its sizes are not seconds, or a --load"
        )
    return schedule


def recorded_schedule(
    recorded: Recorded, scenario: Scenario, *, mean_size_s: float | None = None, until_s: float | None = None
) -> Schedule:
    """As a trace without times. Requests with no recorded seconds all count as `mean_size_s`."""
    sizes_s = recorded.seconds
    if sizes_s is None:
        if mean_size_s is None:
            raise InputError(
                'the requests have no "seconds", so the rate for a load is unknown: '
                "give --mean-size, the seconds that a worker needs for one on average"
            )
        if scenario.tags is not Tags.NONE:
            raise InputError('the requests have no "seconds" to make tags from: drop --tags')
        sizes_s = np.ones(len(recorded.requests))
    schedule = trace_schedule(Trace(sizes_s), scenario, mean_size_s=mean_size_s, until_s=until_s)
    return replace(schedule, requests=recorded.requests[: len(schedule)])


def _tags(sizes_s: Floats, scenario: Scenario, rng: np.random.Generator) -> Floats:
    if scenario.tags is Tags.NONE:
        return np.full(len(sizes_s), np.nan)
    tags = sizes_s * scenario.tag_scale * rng.lognormal(0, scenario.noise, len(sizes_s))
    return rng.permutation(tags) if scenario.tags is Tags.SHUFFLED else tags
