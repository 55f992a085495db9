"""Redraws the figures of Xie, Grosof and Scully into docs/img, and checks the twin against reference values.

python benchmarks/paper_figures.py [PART ...]
"""

import argparse
import functools
import math
import time
from collections.abc import Callable
from io import BytesIO
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from cardlb import Thresholds, theory
from cardlb_simulator import Result, Workload, simulate

IMAGES = Path(__file__).parent.parent / "docs" / "img"
LOADS = (0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
POLICIES = {
    2: ("lwl", "sita-e", "card-rigid", "card-flexible", "card", "dice"),
    10: ("lwl", "sita-e", "card-multiband-rigid", "card", "dice"),
}
COLOURS = dict(zip(POLICIES[2], ("C0", "C1", "C2", "C3", "C4", "C9"), strict=True))
COLOURS["card-multiband-rigid"] = COLOURS["card-rigid"]

# The paper prints curves, not numbers. These means come from a separate simulator of its recipes, except
# that sita-e is exact. By (workers, scv, load), in the order of POLICIES; then the lower bound.
REFERENCE = {
    (2, 1, 0.8): (2.780, 3.682, 3.038, 2.799, 2.549, 2.628, 1.45),
    (2, 10, 0.8): (10.35, 6.932, 5.533, 4.898, 5.090, 4.808, 1.41),
    (2, 100, 0.8): (83.2, 20.757, 16.22, 13.36, 16.21, 12.39, 1.43),
    (2, 10, 0.98): (135, 73.667, 31.3, 29.7, 32.1, 28.9, 11.67),
    (2, 100, 0.98): (1165, 243.024, 90.8, 85.9, 92.5, 79.2, 17.39),
    (10, 1, 0.9): (1.667, 5.717, 3.212, 2.435, 1.544, 0.95),
    (10, 10, 0.8): (1.902, 3.427, 2.477, 1.627, 1.335, 0.87),
    (10, 10, 0.98): (26.3, 30.736, 8.72, 5.87, 5.52, 1.47),
    (10, 100, 0.98): (225, 42.165, 11.46, 8.48, 7.68, 1.39),
}
# Flexible CARD at load 0.98 in percent of each rival, by (workers, scv): the paper's and the reference's.
RATIOS: dict[tuple[int, int], dict[str, tuple[float, float]]] = {
    (2, 100): {"lwl": (7, 7.4), "sita-e": (39, 35)},
    (10, 10): {"lwl": (22, 22), "sita-e": (19, 19)},
    (10, 100): {"lwl": (4, 3.8), "sita-e": (21, 20)},
}


def weibull(workers: int, scv: int, load: float) -> Workload:
    return Workload.poisson(f"weibull:mean=1,scv={scv}", workers=workers, load=load)


def run(workers: int, scv: int, load: float) -> dict[str, Result]:
    """Long trials where there is a reference to meet, or where queues forget slowly."""
    if (workers, scv, load) in REFERENCE:
        jobs = 4_000_000 if load < 0.98 else {10: 10_000_000, 100: 20_000_000}[scv]
    else:
        jobs = min(max(int(200 * (1 + scv) / (1 - load) ** 2), 400_000), 3_000_000)
    results = simulate(weibull(workers, scv, load), POLICIES[workers], jobs=jobs, trials=8)
    return {result.policy: result for result in results}


def verdict(ours: float, theirs: float, margin: float) -> str:
    return "met" if abs(ours - theirs) <= margin else "NOT MET"


def check(workers: int, scv: int, load: float, results: dict[str, Result]) -> None:
    """A value is met if its interval and ours overlap. A rounded value spans half of its last digit."""
    *means, bound = REFERENCE[workers, scv, load]
    spread = 0.01 if load <= 0.9 else 0.06
    print(f"{workers} workers, scv {scv}, load {load}")
    for (name, ours), theirs in zip(results.items(), means, strict=True):
        margin = 0.0005 if name == "sita-e" else spread * theirs
        print(
            f"  {name:<21}{ours.mean:9.3f} ± {ours.ci95:<8.3f} reference {theirs:8.3f} ± {margin:<8.3f}",
            verdict(ours.mean, theirs, ours.ci95 + margin),
        )
    sizes = weibull(workers, scv, load).sizes
    exact_sita = theory.sita_response(sizes, results["sita-e"].params.size_cuts, load)
    for name, value, theirs, margin in (
        ("sita-e, formula", exact_sita, means[1], 0.0005),
        ("lower bound", theory.lower_bound(sizes, workers, load), bound, 0.005),
    ):
        print(
            f"  {name:<21}{value:9.3f}{'':11} reference {theirs:8.3f}{'':11}", verdict(value, theirs, margin)
        )
    if load != 0.98:
        return
    card, lwl = results["card-flexible" if workers == 2 else "card"], results["lwl"]
    rivals = {"lwl": (lwl.mean, lwl.ci95 / lwl.mean, spread), "sita-e": (exact_sita, 0.0, 0.0)}
    for name, (paper, reference) in RATIOS.get((workers, scv), {}).items():
        mean, our_spread, their_spread = rivals[name]
        percent = 100 * card.mean / mean
        margin = percent * math.hypot(card.ci95 / card.mean, our_spread)
        their_margin = reference * math.hypot(spread, their_spread)
        print(
            f"  {card.policy} / {name}: {percent:.1f}% ± {margin:.1f};",
            f"paper {paper}% ± 0.5 {verdict(percent, paper, margin + 0.5)};",
            f"reference {reference}% ± {their_margin:.1f}",
            verdict(percent, reference, margin + their_margin),
        )


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = Figure((3.6 * columns, 2.9 * rows + 0.5), layout="constrained")
    figure.subplots(rows, columns)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    return figure, figure.axes


def save(figure: Figure, name: str) -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if labels:
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    picture = BytesIO()
    figure.savefig(picture, dpi=90)
    # A palette makes the file a third of the size.
    small = Image.open(picture).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    small.save(IMAGES / f"{name}.png", optimize=True)


def against_load(workers: int) -> None:
    figure, all_axes = panels(1, 3)
    for axes, scv in zip(all_axes, (1, 10, 100), strict=True):
        runs = [run(workers, scv, load) for load in LOADS]
        for load, results in zip(LOADS, runs, strict=True):
            if (workers, scv, load) in REFERENCE:
                check(workers, scv, load, results)
        sizes = weibull(workers, scv, 0.5).sizes
        # The paper's workers are n times slower than ours, so its E[T]/E[W] is our n·E[T]/E[W].
        scale = np.array([workers / theory.pooled_work(sizes, load) for load in LOADS])
        for name in POLICIES[workers]:
            means, margins = np.array([(r[name].mean, r[name].ci95) for r in runs]).T * scale
            axes.errorbar(LOADS, means, margins, fmt="o-", ms=3, color=COLOURS[name], label=name)
        bounds = [max(theory.lower_bound(sizes, workers, load), sizes.mean) for load in LOADS]
        axes.plot(LOADS, bounds * scale, "k--", label="lower bound")
        axes.axhline(theory.k_card(sizes, workers), color="grey", ls=":", label="K")
        axes.set(title=f"{workers} workers, scv {scv}", xlabel="load", yscale="log")
    all_axes[0].set_ylabel("n × mean response / pooled work")
    save(figure, f"paper-{workers}-workers")


def sensitivity() -> None:
    workload = weibull(2, 10, 0.8)

    def outcome(alpha: float = 0.15, beta: float = 0.15, gamma: float = 0.6) -> tuple[float, float]:
        cuts = map(workload.sizes.cut, (0.5 - alpha, 0.5 + beta))
        slack = 1 - workload.load
        params = {"card-flexible": Thresholds(cuts, [gamma * math.log(1 / slack) / math.sqrt(slack)])}
        (result,) = simulate(workload, list(params), params=params, jobs=1_000_000, trials=8)
        return result.mean, result.ci95

    figure, all_axes = panels(1, 3)
    shares = np.linspace(0, 0.4, 9)
    sweeps = (("alpha", shares, 0.15), ("beta", shares, 0.15), ("gamma", np.linspace(0.2, 1.8, 9), 0.6))
    for axes, (name, values, recipe) in zip(all_axes, sweeps, strict=True):
        means, margins = np.array([outcome(**{name: value}) for value in values]).T
        axes.errorbar(values, means, margins, fmt="o-", ms=3, color="C3", label="card-flexible")
        axes.axvline(recipe, color="grey", ls=":", label="recipe")
        axes.set_xlabel(rf"$\{name}$" if name == "gamma" else rf"$\{name}'$")
        print(f"{name} from {values[0]:g} to {values[-1]:g}: mean {means.min():.2f} to {means.max():.2f}")
    all_axes[0].set_ylabel("mean response, s")
    figure.suptitle("2 workers, scv 10, load 0.8")
    save(figure, "paper-sensitivity")


def tails() -> None:
    figure, all_axes = panels(2, 3)
    shares = np.geomspace(0.999, 0.001, 120)
    cases = [(scv, load) for scv in (1, 100) for load in (0.7, 0.85, 0.95)]
    for axes, (scv, load) in zip(all_axes, cases, strict=True):
        jobs = 500_000 if scv == 1 else 2_000_000
        names = ["lwl", "card-rigid", "card-flexible", "dice"]
        results = simulate(weibull(2, scv, load), names, jobs=jobs, trials=8)
        for result in results:
            times = [result.percentile(100 * (1 - share)) for share in shares]
            axes.plot(times, shares, color=COLOURS[result.policy], label=result.policy)
        (pooled,) = simulate(weibull(1, scv, load), ["lwl"], jobs=jobs, trials=8)
        times = [pooled.percentile(100 * (1 - share)) / 2 for share in shares]  # twice as fast a worker
        axes.plot(times, shares, "k--", label="pooled M/G/1")
        axes.set(title=f"scv {scv}, load {load}", xlabel="t, s", ylabel="P(response > t)", yscale="log")
        axes.set(xlim=(0, results[names.index("card-flexible")].p99), ylim=(0.002, 1.1))
    save(figure, "paper-tails")


PARTS: dict[str, Callable[[], None]] = {
    "2-workers": functools.partial(against_load, 2),
    "10-workers": functools.partial(against_load, 10),
    "sensitivity": sensitivity,
    "tails": tails,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; all by default")
    parts = parser.parse_args().parts or list(PARTS)
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}: choose from {', '.join(PARTS)}")
    IMAGES.mkdir(exist_ok=True)
    for part in parts:
        started = time.perf_counter()
        PARTS[part]()
        print(f"{part}: {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
