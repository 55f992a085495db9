"""How `simulate` and `tune` print."""

import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from cardlb import theory
from cardlb.policies import POLICIES
from cardlb_cli.measurements import note, print_table

if TYPE_CHECKING:
    from cardlb_simulator import Result, Workload

_FORMAT_VERSION = 1


def figure(value: float) -> str:
    if value >= 1e6:
        return f"{value:.2e}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:#.4g}".rstrip(".")


def describe(workload: "Workload") -> str:
    arrivals = f"{workload.replayed_jobs:,} replayed jobs" if workload.replayed_jobs else "Poisson arrivals"
    return (
        f"{workload.workers} worker{'s' * (workload.workers > 1)} at load {workload.load:.3g}, {arrivals}, "
        f"mean size {workload.sizes.mean:.4g}, scv {workload.sizes.scv:.3g}"
    )


def lower_bound(workload: "Workload") -> float | None:
    if workload.speeds and set(workload.speeds) != {1}:  # the theorem is for equal workers
        return None
    bound = theory.lower_bound(workload.sizes, workload.workers, workload.load)
    return bound if math.isfinite(bound) else None


def print_table_of(rows: Iterable[tuple[str, "Result"]]) -> None:
    def cells(label: str, result: "Result") -> list[str]:
        classes = [result.by_size.get(name) for name in ("small", "large")]
        means = [figure(found["mean"]) if found else "-" for found in classes]
        return [
            label,
            figure(result.mean),
            figure(result.ci95) if result.ci95 >= 100 else f"{result.ci95:.2g}",
            figure(result.p50),
            figure(result.p99),
            figure(result.percentile(99.9)),
            *means,
        ]

    print_table(
        ["Seconds", "mean", "± 95%", "p50", "p99", "p99.9", "small half", "top 1%"],
        [cells(*row) for row in rows],
    )


def gains(result: "Result", baseline: "Result") -> str:
    """The tail always stands beside the mean, as far as it can be judged."""
    from cardlb_simulator.advice import Change

    return str(Change.of(result._times, baseline._times))


def verdict(title: str, result: "Result", usual: "Result") -> str:
    if result.policy == usual.policy:
        return f"{title}: {usual.policy} itself."
    return f"{title}: {result.policy}. Against {usual.policy}: {gains(result, usual)}."


def serve_command(policy: str, max_wait: float | None, *, tagged: bool = True) -> str:
    """It names the policy only if `serve` would not choose that by itself for such traffic."""
    named = "" if policy == ("card" if tagged else "balanced") else f" --policy {policy}"
    wait = "" if max_wait is None else f" --max-wait {max_wait:g}"
    return f"cardlb serve{named}{wait} --backend URL ..."


def spelled_out(given: Iterable[str]) -> list[str]:
    """Policies' names, from lists with commas and the word all."""
    names = [name.strip() for each in given for name in each.split(",") if name.strip()] or [""]
    return list(dict.fromkeys(each for name in names for each in (POLICIES if name == "all" else [name])))


def print_results(workload: "Workload", rows: Iterable[tuple[str, "Result"]]) -> None:
    rows = list(rows)
    print_table_of(rows)
    if (bound := lower_bound(workload)) is not None:
        caveat = ", if arrivals were Poisson" if workload.replayed_jobs else ""
        print(f"Lower bound on the mean for assigning on arrival{caveat}: {figure(bound)}")
        if held := dict.fromkeys(result.policy for _, result in rows if POLICIES[result.policy].holding):
            print(f"It does not apply to policies that hold jobs: {', '.join(held)}.")
    warn(rows)


def warn(rows: Iterable[tuple[str, "Result"]]) -> None:
    labels: dict[str, list[str]] = {}
    for label, result in rows:
        for warning in result.warnings:
            labels.setdefault(warning, []).append(label)
    for warning, named in labels.items():
        note(f"Warning ({'; '.join(named)}): {warning}")


def print_json(workload: "Workload", results: Iterable["Result"], **more: Any) -> None:
    document = {
        "format_version": _FORMAT_VERSION,
        "workload": {
            "workers": workload.workers,
            "load": workload.load,
            "mean_size": workload.sizes.mean,
            "scv": workload.sizes.scv,
            "replayed_jobs": workload.replayed_jobs,
        },
        "results": [result.as_json() for result in results],
        "lower_bound": lower_bound(workload),
        **more,
    }
    print(json.dumps(document, allow_nan=False))
