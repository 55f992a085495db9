"""Response times behind cardlb and other proxies, on the same seeded traces. Prints a Markdown table."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from statistics import fmean

import psutil
from peers import PEERS, find_program, start_peer
from prediction import measure_hop, predict

from cardlb import InputError, policy_names
from cardlb_cli.measurements import note, progress
from cardlb_loadtest.generator import send_schedule
from cardlb_loadtest.processes import ProcessError
from cardlb_loadtest.scenario import Scenario, Tags, require_within
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.summary import Summary, check_warmup, milliseconds, ratio, summarize
from cardlb_loadtest.testbed import Testbed

BASELINES = ("haproxy-leastconn", "haproxy-priority")


@dataclass(frozen=True)
class Heat:
    """The contenders that ran side by side on one seed."""

    scenario: Scenario
    cpu_share: float
    results: dict[str, Summary]
    predicted: dict[str, float]  # the twin's mean for each policy of ours


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add(
        "--contenders",
        nargs="+",
        default=[*PEERS, "card", "reserve"],
        help="peers, and any policies of cardlb serve",
    )
    add("--seeds", nargs="+", type=int, default=[1, 2], help="one trace for each")
    add("--duration", type=float, default=90.0, help="seconds of arrivals in a trace, roughly")
    add("--warmup", type=float, default=0.0, help="seconds at the start that the times leave out")
    add("--workers", type=int, default=Scenario.workers, help="for each contender")
    add("--load", type=float, default=Scenario.load, help="share of what the workers can do")
    add("--mean", type=float, default=0.04, help="mean of the Weibull sizes, in seconds")
    add("--scv", type=float, default=10.0, help="their variance / mean²")
    add("--tags", type=Tags, choices=list(Tags), default=Tags.EXACT, help="what X-Job-Size tells")
    add("--noise", type=float, default=0.0, help="sigma of the lognormal error in tags")
    add("--tag-scale", type=float, default=1.0, help="tag units in a second")
    add("--nominal-load", action="store_true", help="do not scale time to offer exactly --load")
    add("--side-by-side", type=int, default=0, help="how many contenders run at once; 0 for all")
    add("--picture", type=Path, help="draw the means into this PNG file")
    add("--out", type=Path, help="save every result to this JSON file")
    return parser.parse_args()


def run_heat(scenario: Scenario, contenders: Sequence[str], warmup_s: float) -> Heat:
    schedule = poisson_schedule(scenario)
    check_warmup(schedule, warmup_s)
    note(f"Seed {scenario.seed}, {schedule.span_s:.0f} s: {', '.join(contenders)}")
    with Testbed() as bed:
        pools = {name: bed.start_workers(scenario.workers) for name in contenders}
        bed.wait_ready()
        urls = [
            start_peer(bed, name, pool) if name in PEERS else bed.start_cardlb(pool, "--policy", name).url
            for name, pool in pools.items()
        ]
        bed.wait_ready()
        ours = [name for name in contenders if name not in PEERS]
        hops = dict.fromkeys(ours, measure_hop(bed)) if ours else {}
        psutil.cpu_percent()
        with progress() as on_progress:
            outcomes = send_schedule(schedule, urls, on_progress=on_progress)
        cpu_share = psutil.cpu_percent() / 100
    summaries = (summarize(schedule, samples, warmup_s) for samples in outcomes)
    predicted = {name: predict(schedule, name, warmup_s, hop) for name, hop in hops.items()}
    return Heat(scenario, cpu_share, dict(zip(contenders, summaries, strict=True)), predicted)


def average(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def print_report(heats: Sequence[Heat]) -> None:
    runs: dict[str, list[Summary]] = {}
    for heat in heats:
        for name, summary in heat.results.items():
            runs.setdefault(name, []).append(summary)
    means = {name: average(run.mean for run in seeds) for name, seeds in runs.items()}
    baselines = [name for name in BASELINES if name in runs]

    headings = ["Proxy", "mean, ms", "by seed", "p50", "p99", "largest 1%, mean", "lost or failed"]
    headings += [f"÷ {name}" for name in baselines]
    print(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    for name, seeds in runs.items():
        cells = [
            name if name in PEERS else f"cardlb `{name}`",
            milliseconds(means[name]),
            " / ".join(milliseconds(run.mean) for run in seeds),
            milliseconds(average(run.p50 for run in seeds)),
            milliseconds(average(run.p99 for run in seeds)),
            milliseconds(average(run.by_size["large"].mean for run in seeds)),
            str(sum(run.lost + run.errors for run in seeds)),
            *(ratio(means[name], means[baseline]) for baseline in baselines),
        ]
        print(f"| {' | '.join(cells)} |")

    every = [run for seeds in runs.values() for run in seeds]
    loads = [run.offered_load or 0 for run in every]
    print(
        f"\nTimes are averages over seeds. Offered load {min(loads):.3f} to {max(loads):.3f}. "
        f"Generator lag at worst: mean {milliseconds(max(run.lag.mean or 0 for run in every))} ms, "
        f"p99 {milliseconds(max(run.lag.p99 or 0 for run in every))} ms. "
        f"CPU use at most {max(heat.cpu_share for heat in heats):.0%} of {os.cpu_count()} cores over a trace."
    )
    for name in runs.keys() - PEERS:
        pairs = [(heat.predicted[name], heat.results[name].mean) for heat in heats if name in heat.predicted]
        print(f"Twin ÷ live mean for {name}, by seed: {' / '.join(ratio(*pair) for pair in pairs)}")
    for heat in heats:
        for name, summary in heat.results.items():
            for warning in summary.warnings:
                print(f"Warning, {name}, seed {heat.scenario.seed}: {warning}")


def draw(heats: Sequence[Heat], path: Path) -> None:
    from matplotlib.figure import Figure

    seeds: dict[str, list[float]] = {}
    for heat in heats:
        for name, summary in heat.results.items():
            seeds.setdefault(name, []).append(1e3 * (summary.mean or 0))
    names = sorted(seeds, key=lambda name: -fmean(seeds[name]))
    figure = Figure(figsize=(7, 0.36 * len(names) + 0.9), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(
        [name if name in PEERS else f"cardlb {name}" for name in names],
        [fmean(seeds[name]) for name in names],
        color=["#9aa3ad" if name in PEERS else "#0b6bcb" for name in names],
    )
    axes.bar_label(bars, fmt="{:,.0f}", padding=3)
    axes.set_xlabel("Mean response time, ms (lower is better)")
    axes.margins(x=0.08)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=130)


def main() -> None:
    options = parse_arguments()
    contenders = list(dict.fromkeys(options.contenders))
    for name in contenders:
        if name in PEERS:
            find_program(name)
        elif name not in policy_names():
            raise InputError(
                f"unknown contender {name!r}: choose from {', '.join([*PEERS, *policy_names()])}"
            )
    require_within("--side-by-side", options.side_by_side, 0, 100)
    if options.out and not options.out.parent.is_dir():
        raise InputError(f"{options.out.parent} is not a folder: create it, or choose another --out")
    at_once = options.side_by_side or len(contenders)

    heats = []
    for seed in options.seeds:
        scenario = Scenario(
            workers=options.workers,
            load=options.load,
            sizes=f"weibull:mean={options.mean},scv={options.scv}",
            duration_s=options.duration,
            seed=seed,
            tags=options.tags,
            noise=options.noise,
            tag_scale=options.tag_scale,
            exact_load=not options.nominal_load,
        )
        for first in range(0, len(contenders), at_once):
            heats.append(run_heat(scenario, contenders[first : first + at_once], options.warmup))
    print_report(heats)
    if options.picture:
        draw(heats, options.picture)
    if options.out:
        document = {
            "format_version": 1,
            "machine": {"cores": os.cpu_count(), "architecture": platform.machine()},
            "warmup_s": options.warmup,
            "heats": [asdict(heat) for heat in heats],
        }
        options.out.write_text(json.dumps(document, indent=1, allow_nan=False) + "\n")


if __name__ == "__main__":
    try:
        main()
    except (InputError, ProcessError) as error:
        note(f"compare.py: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except KeyboardInterrupt:
        sys.exit(130)
