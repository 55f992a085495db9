"""Statistics from raw samples. Times are in seconds, and None where no request gives one."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np

from cardlb.distributions import Floats
from cardlb.errors import InputError
from cardlb_loadtest.samples import Samples
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import Schedule

_FORMAT_VERSION = 1
# Each class ends at this quantile of true size.
_CLASS_ENDS = {"small": 0.5, "medium": 0.99, "large": 1.0}
# The generator's timers round up to a millisecond, so lag of that order is normal.
_MEAN_LAG_LIMIT_S = 0.005
_P99_LAG_LIMIT_S = 0.025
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
class Summary(Times):
    """Times cover 2xx replies after the warm-up. Everything else covers the whole run."""

    by_size: dict[str, SizeClass]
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
    counted = succeeded & (schedule.arrivals_s >= warmup_s)
    lost = int(np.sum(sent & (samples.status == 0)))
    errors = int(np.sum(sent & ~succeeded)) - lost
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
        **vars(_times(samples.response_s[counted])),
        by_size=by_size,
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


def _times(values_s: Floats) -> Times:
    if not len(values_s):
        return Times(0, None, None, None, None)
    return Times(len(values_s), float(values_s.mean()), *np.percentile(values_s, [50, 99, 99.9]).tolist())


def json_document(scenario: Scenario, warmup_s: float, key: str, summaries: Mapping[str, Summary]) -> str:
    """`key` says what the summaries are named by, such as "policy"."""
    document = {
        "format_version": _FORMAT_VERSION,
        "scenario": {**asdict(scenario), "warmup_s": warmup_s},
        "results": [{key: name, **asdict(summary)} for name, summary in summaries.items()],
    }
    return json.dumps(document, allow_nan=False)


def milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1e3:,.1f}"


def ratio(value: float | None, baseline: float | None) -> str:
    return f"{value / baseline:.2f}" if value is not None and baseline else "-"
