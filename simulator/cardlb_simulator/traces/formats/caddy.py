"""Caddy's JSON log, with any `duration_format`."""

from collections.abc import Sequence
from statistics import median

import polars as pl

from cardlb_simulator.traces.table import Layout, Table

_ENOUGH_ROWS = 5  # for whole numbers of seconds to be no chance


def recognise(table: Table) -> Table | None:
    names = table.sample.keys()
    if not names >= {"ts", "duration", "request.method"}:
        return None
    # An error's line repeats the request and its duration.
    signs = {
        "logger": ~pl.col("logger").str.starts_with("http.log.access"),
        "msg": pl.col("msg") != "handled request",
    }
    known = [sign for name, sign in signs.items() if name in names]
    unit_s = _unit_s(table.sample["duration"])
    layout = Layout(
        "duration", "ts", "duration", {"duration": unit_s} if unit_s else {}, "end",
        not_jobs={"an error or other message": pl.coalesce(known)} if known else {},
        ask_unit="give --size-unit ns, ms or s, as Caddy's duration_format has it",
    )  # fmt: skip
    return table.known_as("a Caddy access log", layout)


def _unit_s(values: Sequence[str]) -> float | None:
    """Seconds have fractions. Nanoseconds and milliseconds are whole, and only their size tells which."""
    if not values or not all(value.isdecimal() for value in values):
        return 1.0
    numbers = list(map(int, values))
    if median(numbers) >= 1e6:
        return 1e-9
    return 1e-3 if min(numbers) < 1000 and max(numbers) < 1e7 and len(numbers) >= _ENOUGH_ROWS else None
