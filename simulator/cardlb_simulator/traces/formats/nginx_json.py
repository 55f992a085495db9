"""nginx with a `log_format` that writes JSON. The user names its keys, mostly after the variables."""

import re

import polars as pl

from cardlb_simulator.traces.formats.combined import last_attempt
from cardlb_simulator.traces.table import DATE, JSON_LINES, Layout, Table, mostly

_TOTAL, _UPSTREAM = "request_time", "upstream_response_time"
_SECONDS = re.compile(r"\d{1,6}\.\d{1,3}$|0$")
_TELLING = {
    _UPSTREAM,
    "remote_addr",
    "body_bytes_sent",
    "bytes_sent",
    "request_uri",
    "http_user_agent",
    "msec",
}
_TIMES = ("msec", "time_iso8601", "time_local", "time", "timestamp", "@timestamp", "ts")


def recognise(table: Table) -> Table | None:
    sample = table.sample
    timed = mostly(_SECONDS, sample.get(_TOTAL, ()))
    if table.format != JSON_LINES or not (sample.keys() & _TELLING and (timed or sample.get(_UPSTREAM))):
        return None
    # nginx writes each of its times as the request ends.
    dates = [name for name, values in sample.items() if mostly(DATE, values) and "start" not in name.lower()]
    time = next((name for name in (*_TIMES, *dates) if sample.get(name)), None)
    size = _UPSTREAM if sample.get(_UPSTREAM) else _TOTAL
    units_s = dict.fromkeys((_TOTAL, _UPSTREAM), 1.0)
    layout = Layout(size, time, _TOTAL if timed else None, units_s, "end" if time else None)
    return table.known_as("an nginx access log in JSON", layout, {_UPSTREAM: last_attempt(pl.col(_UPSTREAM))})
