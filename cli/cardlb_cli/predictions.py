"""How `simulate` and `tune` print."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from cardlb import theory
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.policies import POLICIES
from cardlb_cli.measurements import note, print_table
from cardlb_simulator.worker_kind import DEFAULT_MAX_SLOTS

if TYPE_CHECKING:
    from cardlb_simulator import Result, Workload

_FORMAT_VERSION = 1


def figure(value: float) -> str:
    if value >= 1e6:
        return f"{value:.2e}"
    return f"{value:,.0f}" if value >= 1000 else f"{value:#.4g}".rstrip(".")


def describe(workload: "Workload") -> str:
    arrivals = f"{workload.replayed_jobs:,} replayed jobs" if workload.replayed_jobs else "Poisson arrivals"
    kind = _kind_in_words(workload._kind.concurrency)
    return (
        f"{workload.workers} worker{'s' * (workload.workers > 1)}{kind} at load {workload.load:.3g}, "
        f"{arrivals}, mean size {workload.sizes.mean:.4g}, scv {workload.sizes.scv:.3g}"
    )


def _kind_in_words(kind: Concurrency) -> str:
    if kind.at_once == 1:
        return ""
    jobs = "any number of" if kind.at_once == UNLIMITED else f"up to {kind.at_once:,}"
    slowing = f", slowdown {kind.slowdown:g} past {kind.cores:,}" if kind.slowdown else ""
    return f" ({jobs} jobs at once{slowing})"


def slots_in_words(results: Iterable["Result"]) -> list[str]:
    """Nothing for the paper's workers."""
    policies: dict[str, dict[str, None]] = {}
    for result in results:
        if allowance := result._allowance:
            beside = ", and short jobs beside long ones," if allowance.holds_back else ""
            policies.setdefault(f"{allowance.slots:,}{beside}", {})[result.policy] = None
    parts = [f"{slots} under {', '.join(names)}" for slots, names in policies.items()]
    return [f"Slots for each worker: {'; '.join(parts)}."] if parts else []


def lower_bound(workload: "Workload") -> float | None:
    """The theorem is for equal workers that run one job at a time."""
    if not workload._kind.is_the_papers or (workload.speeds and set(workload.speeds) != {1}):
        return None
    bound = theory.lower_bound(workload.sizes, workload.workers, workload.load)
    return bound if math.isfinite(bound) else None


def print_table_of(rows: Sequence[tuple[str, "Result"]]) -> None:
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
    for sentence in slots_in_words(result for _, result in rows):
        print(sentence)


def gains(result: "Result", baseline: "Result") -> str:
    """The tail always stands beside the mean, as far as it can be judged."""
    from cardlb_simulator.advice import Change

    return str(Change.of(result._times, baseline._times))


def verdict(title: str, result: "Result", usual: "Result") -> str:
    if result.policy == usual.policy:
        return f"{title}: {usual.policy} itself."
    return f"{title}: {result.policy}. Against {usual.policy}: {gains(result, usual)}."


def serve_command(policy: str, workload: "Workload", *, tagged: bool = True) -> str:
    """It names the policy only if `serve` would not choose that by itself for such traffic."""
    named = "" if policy == ("card" if tagged else "balanced") else f" --policy {policy}"
    wait = "" if workload.max_wait == math.inf else f" --max-wait {workload.max_wait:g}"
    slots = "".join(
        f" --{name.replace('_', '-')} {value}" for name, value in slot_settings(policy, workload).items()
    )
    return f"cardlb serve{named}{wait}{slots} --backend URL ..."


def slot_settings(policy: str, workload: "Workload", *, may_learn: bool = True) -> dict[str, int | str]:
    """Those under which the proxy runs the policy as it was simulated. None for the paper's workers."""
    kind = workload._kind
    if kind.is_the_papers and workload.slots is None:
        return {}
    slots = workload._slots_for(POLICIES[policy])
    if may_learn and POLICIES[policy].follows_load and (kind.slots == "auto" or slots is None):
        return {"slots": "auto"} | (
            {} if kind.max_slots == DEFAULT_MAX_SLOTS else {"max_slots": kind.max_slots}
        )
    return {"slots": slots or kind.max_slots}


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
    kind = workload._kind
    document = {
        "format_version": _FORMAT_VERSION,
        "workload": {
            "workers": workload.workers,
            "load": workload.load,
            "mean_size": workload.sizes.mean,
            "scv": workload.sizes.scv,
            "replayed_jobs": workload.replayed_jobs,
            **(
                {}
                if kind.is_the_papers
                else {**kind.concurrency._asdict(), "slots": kind.slots, "max_slots": kind.max_slots}
            ),
        },
        "results": [result.as_json() for result in results],
        "lower_bound": lower_bound(workload),
        **more,
    }
    print(json.dumps(document, allow_nan=False))
