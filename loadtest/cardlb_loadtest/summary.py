"""Statistics from raw samples. Times are in seconds, and None where no request gives one."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
from numpy.typing import NDArray

from cardlb.distributions import Floats
from cardlb.errors import InputError
from cardlb_loadtest.samples import REFUSALS, Samples
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import FLOOD, Schedule, tenant_key

_FORMAT_VERSION = 1
# Each class ends at this quantile of true size.
_CLASS_ENDS = {"small": 0.5, "medium": 0.99, "large": 1.0}
# The generator's timers round up to a millisecond, so lag of that order is normal.
_MEAN_LAG_LIMIT_S = 0.005
_P99_LAG_LIMIT_S = 0.025
_MOST_TENANTS_LISTED = 20
_TOO_FAST = 0.25  # of a job's size; a worker may well be twice as fast as planned


@dataclass(frozen=True)
class Times:
    count: int
    mean: float | None
    p50: float | None
    p99: float | None
    p999: float | None


@dataclass(frozen=True)
class SizeClass(Times):
    max_size: float


@dataclass(frozen=True)
class Outcomes:
    """Of the jobs that were sent after the warm-up, the shares that ended in each way. The rest failed."""

    jobs: int
    in_time: float | None
    refused: float | None
    left: float | None


@dataclass(frozen=True)
class Group(Times):
    outcomes: Outcomes


@dataclass(frozen=True)
class Summary(Group):
    """Times and outcomes cover what came after the warm-up. Everything else covers the whole run."""

    by_size: dict[str, SizeClass]
    by_tenant: dict[str, Group]
    sent: int
    errors: int
    lost: int
    failures: dict[str, int]
    offered_load: float | None
    lag: Times
    warnings: list[str]


def check_warmup(schedule: Schedule, warmup_s: float) -> None:
    if not 0 <= warmup_s < schedule.span_s:
        raise InputError(f"--warmup must be from 0 to below the test's {schedule.span_s:.3g} s")


def summarize(schedule: Schedule, samples: Samples, warmup_s: float = 0.0) -> Summary:
    sent = ~np.isnan(samples.lag_s)
    succeeded = samples.status // 100 == 2
    measured = sent & (schedule.arrivals_s >= warmup_s)
    counted = succeeded & measured
    failed = sent & ~succeeded
    if samples.impatient:
        failed &= ~samples.left & ~np.isin(samples.status, REFUSALS)
    lost = int(np.sum(failed & (samples.status == 0)))
    errors = int(failed.sum()) - lost
    lag = _times(samples.lag_s[sent])

    by_size = {}
    floor_s = -1.0
    for name, quantile in _CLASS_ENDS.items():
        ceiling_s = float(np.quantile(schedule.sizes_s, quantile))
        members = counted & (schedule.sizes_s > floor_s) & (schedule.sizes_s <= ceiling_s)
        by_size[name] = SizeClass(**vars(_times(samples.response_s[members])), max_size=ceiling_s)
        floor_s = ceiling_s

    warnings = []
    if lag.mean and lag.p99 and (lag.mean > _MEAN_LAG_LIMIT_S or lag.p99 > _P99_LAG_LIMIT_S):
        warnings.append(
            f"the generator fell behind (mean {lag.mean * 1e3:.1f} ms, p99 {lag.p99 * 1e3:.1f} ms), "
            "and the times include that: lower the rate or free some CPU"
        )
    if errors or lost:
        causes = ", ".join(f"{count} × {cause}" for cause, count in samples.failures.most_common())
        warnings.append(f"the times leave out {errors + lost} failed requests ({causes or 'cut short'})")

    span_s = float(np.max(schedule.arrivals_s + samples.lag_s, where=sent, initial=0))
    return Summary(
        **vars(_group(samples, measured)),
        by_size=by_size,
        by_tenant={name: _group(samples, measured & own) for name, own in _tenant_groups(schedule).items()},
        sent=int(sent.sum()),
        errors=errors,
        lost=lost,
        failures=dict(samples.failures),
        offered_load=float(schedule.sizes_s[sent].sum()) / (schedule.workers * span_s) if span_s else None,
        lag=lag,
        warnings=warnings,
    )


def too_fast(schedule: Schedule, samples: Samples) -> str | None:
    """A warning if most of the work was answered in far less time than it takes."""
    answered = samples.status // 100 == 2
    sizes_s, took_s = schedule.sizes_s[answered], (samples.response_s - samples.lag_s)[answered]
    early = took_s < _TOO_FAST * sizes_s
    if sizes_s[early].sum() <= sizes_s.sum() / 2:
        return None
    return (
        f"{early.sum():,} replies came far faster than their jobs could have run, so the load was "
        "not as planned: only `cardlb worker` sleeps for a job's size. "
        "For your own workers, send their real --requests"
    )


def _tenant_groups(schedule: Schedule) -> dict[str, NDArray[np.bool_]]:
    if not schedule.tenants:
        return {}
    owners = schedule.tenants.owners
    flood = owners == FLOOD
    groups = {"tenants": ~flood, tenant_key(FLOOD): flood} if flood.any() else {}
    if owners.max() <= _MOST_TENANTS_LISTED:
        groups |= {tenant_key(owner): owners == owner for owner in np.unique(owners[~flood])}
    return groups


def _group(samples: Samples, members: NDArray[np.bool_]) -> Group:
    status, jobs = samples.status[members], int(members.sum())
    served = status // 100 == 2
    endings = served, np.isin(status, REFUSALS), samples.left[members]
    outcomes = Outcomes(jobs, *(float(ended.mean()) if jobs else None for ended in endings))
    return Group(**vars(_times(samples.response_s[members][served])), outcomes=outcomes)


def _times(values_s: Floats) -> Times:
    if not len(values_s):
        return Times(0, None, None, None, None)
    return Times(len(values_s), float(values_s.mean()), *np.percentile(values_s, [50, 99, 99.9]).tolist())


def json_document(
    scenario: Scenario, warmup_s: float, key: str, summaries: Mapping[str, Summary], **settings: object
) -> str:
    """`key` says what the summaries are named by, such as "policy". The settings join the scenario's."""
    document = {
        "format_version": _FORMAT_VERSION,
        "scenario": {**asdict(scenario), "warmup_s": warmup_s, **settings},
        "results": [{key: name, **asdict(summary)} for name, summary in summaries.items()],
    }
    return json.dumps(document, allow_nan=False)


def milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1e3:,.1f}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def ratio(value: float | None, baseline: float | None) -> str:
    return f"{value / baseline:.2f}" if value is not None and baseline else "-"
