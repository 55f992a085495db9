"""Keeps the pools of a request log apart, since each has its own workers and its own sizes."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cardlb.errors import InputError
from cardlb_simulator.traces.table import quoted

_UNNAMED = "default"  # A proxy with no other pool names none in its log.


def of_other_pools(
    names: pl.Series, is_job: NDArray[np.bool_], asked: str | None, notes: list[str]
) -> pl.Series:
    """The rows to leave out. Only jobs count, so a pool that took no slot forces no choice."""
    names = names.fill_null(_UNNAMED)
    counts: dict[str, int] = dict(sorted(names.filter(is_job).value_counts().iter_rows()))
    listed = ", ".join(f"{quoted(name)} ({count:,})" for name, count in counts.items())
    if asked is None and len(counts) > 1:
        raise InputError(f"the log has jobs of {len(counts)} pools, {listed}: choose one with --pool NAME")
    if asked is not None and counts and asked not in counts:
        raise InputError(
            f"the log has no job of the pool {quoted(asked)}, only of {listed}: give --pool one of those"
        )
    chosen = next(iter(counts), _UNNAMED) if asked is None else asked
    if asked is not None or chosen != _UNNAMED:
        notes.append(f"The jobs are those of the pool {quoted(chosen)}.")
    return names != chosen
