"""The access logs of AWS's application and classic load balancers."""

import re

import polars as pl

from cardlb_simulator.traces.table import Layout, Table
from cardlb_simulator.traces.text_log import LINE, REQUEST, entries_of, groups, log_table

_INSTANT = r"\d{4}-\d\d-\d\dT[\d:.]+Z"
_PATTERN = rf'^(?:\w+ )?({_INSTANT}) \S+ \S+ \S+ (-?[\d.]+) (-?[\d.]+) (-?[\d.]+) \S+ \S+ \d+ \d+ "'
_CREATED = rf'" \S+ ({_INSTANT}) "'
_SIZE = "target_processing_time"
_TIMINGS = ("request_processing_time", _SIZE, "response_processing_time")


def read(data: bytes, lines: list[str]) -> Table | None:
    if not (entries := entries_of(lines, _PATTERN)):
        return None
    columns = groups("time", *_TIMINGS) | REQUEST
    columns["status"] = LINE.str.extract(r' (\S+) \S+ \d+ \d+ "')
    # A classic balancer's line starts with the arrival. The others' first time is the end.
    time, marks = "time", "start" if re.match(_INSTANT, entries[0]) else "end"
    if re.search(_CREATED, entries[0]):
        time, marks = "request_creation_time", "start"
        columns[time] = LINE.str.extract(_CREATED)
    layout = Layout(
        _SIZE, time, None, dict.fromkeys(_TIMINGS, 1.0), marks,
        "It ends at the reply's head, so it understates streamed replies.",
        not_jobs={"no answer from a target": pl.col(_SIZE) == "-1"},
    )  # fmt: skip
    return log_table("an AWS load balancer's log", data, entries, _PATTERN, columns, layout)
