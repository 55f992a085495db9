"""The report's plots, as SVG elements. A row keeps its colour and marker in all of them."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from io import StringIO
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from cardlb_simulator.quantiles import LEAST_JOBS_BEYOND
from cardlb_simulator.results import Result

_ENOUGH_JOBS = 20  # in a group of sizes


def against_load(
    labels: Sequence[str],
    by_load: Mapping[float, Sequence[Result]],
    bounds: Mapping[float, float],
    own: float,
) -> str:
    figure, (means, tails) = _panels("mean response time, s", "p99 response time, s")
    loads = np.array(list(by_load))
    for index, label in enumerate(labels):
        results, style = [results[index] for results in by_load.values()], _style(index)
        shown = np.array([1 if result.stable else math.nan for result in results])
        doubted = np.array([bool(result.warnings) for result in results])
        mean, ci95, p99 = np.array([(r.mean, r.ci95, r.p99) for r in results]).T * shown
        # An interval that reaches 0 has no lower end on a log scale.
        means.vlines(loads, np.maximum(mean - ci95, mean / 4), mean + ci95, color=style["color"])
        for axes, values in ((means, mean), (tails, np.where(p99 > 0, p99, math.nan))):
            axes.plot(loads, values, label=label, **style)
            axes.plot(loads[doubted], values[doubted], **style | {"ls": "", "mfc": "white"})
    if bounds:
        label = "lower bound (assign on arrival, Poisson)"
        means.plot(list(bounds), list(bounds.values()), "k--", label=label)
    for axes in (means, tails):
        if own < 1:
            axes.axvline(own, color="grey", ls=":")
        axes.set_xlabel("load")
    return _svg(figure, "Mean and p99 response time against load")


def tails(labels: Sequence[str], results: Sequence[Result]) -> str:
    figure, (axes,) = _panels("share of jobs that took longer")
    for index, (label, result) in enumerate(zip(labels, results, strict=True)):
        shares = np.geomspace(0.9, min(max(LEAST_JOBS_BEYOND / result._recorded_jobs, 1e-4), 0.1), 100)
        times = np.array([result.percentile(100 * (1 - share)) for share in shares])
        axes.plot(times[times > 0], shares[times > 0], label=label, markevery=11, **_style(index))
    axes.set_xlabel("response time, s")
    _logarithmic(axes.xaxis)
    return _svg(figure, "Tails of the response time")


def by_size(labels: Sequence[str], results: Sequence[Result]) -> str:
    figure, (times, slowdowns) = _panels("mean response time, s", "slowdown")
    for index, (label, result) in enumerate(zip(labels, results, strict=True)):
        sizes, responses = result.response_by_size(min(_ENOUGH_JOBS, result.jobs // 100))
        # Sizes far below the rest all wait alike, and would squeeze the part where policies differ.
        shown = sizes > 1e-6 * sizes.max(initial=0)
        sizes, responses = sizes[shown], responses[shown]
        style = _style(index) | {"markevery": 1 + len(sizes) // 15}
        times.plot(sizes, responses, label=label, **style)
        slowdowns.plot(sizes, responses / sizes, **style)
    for axes in (times, slowdowns):
        axes.set_xlabel("job size, s")
        _logarithmic(axes.xaxis)
    return _svg(figure, "Mean response time and slowdown by job size")


def _style(index: int) -> dict[str, Any]:
    return {"color": f"C{index % 10}", "marker": "os^vDPX"[index % 7], "ms": 5, "lw": 1.4}


def _panels(*quantities: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((9.6, 4.2), layout="constrained")
    figure.subplots(1, len(quantities))
    for axes, quantity in zip(figure.axes, quantities, strict=True):
        axes.set_ylabel(quantity)
        axes.grid(alpha=0.3)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, figure.axes


def _logarithmic(axis: Axis) -> None:
    """With plain numbers for labels. An axis with nothing on it stays linear."""
    low, high = axis.get_data_interval()
    if not 0 < low <= high:
        return
    axis.axes.set(**{f"{'x' if axis is axis.axes.xaxis else 'y'}scale": "log"})
    if high < 4 * low:
        axis.set_major_locator(MaxNLocator(6))
    elif high < 300 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    axis.set_minor_formatter(NullFormatter())


def _svg(figure: Figure, description: str) -> str:
    for axes in figure.axes:
        _logarithmic(axes.yaxis)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    text = StringIO()
    # The salt keeps ids apart between plots, and the same from run to run.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": description}):
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return f'<svg role="img" aria-label="{escape(description)}"{text.getvalue().partition("<svg")[2]}'
