"""Envoy's access log, in its default format or as JSON."""

import re

from cardlb_simulator.traces.table import Layout, Table
from cardlb_simulator.traces.text_log import BRACKETED_TIME, REQUEST, entries_of, groups, log_table

_KIND = "an Envoy access log"
_PATTERN = r'^\[\d{4}-[^\]]+\] "[^"]*" \d+ \S+ (?:.*? )??\d+ \d+ (\d+) (\d+|-)(?: |$)'
_UPSTREAM = ("upstream_service_time", "x_envoy_upstream_service_time", "x-envoy-upstream-service-time")


def read(data: bytes, lines: list[str]) -> Table | None:
    if not (entries := entries_of(lines, _PATTERN)):
        return None
    proxied = any(match[2] != "-" for line in entries if (match := re.search(_PATTERN, line)))
    columns = {"start_time": BRACKETED_TIME, **groups("duration", _UPSTREAM[0]), **REQUEST}
    return log_table(
        _KIND, data, entries, _PATTERN, columns, _layout(_UPSTREAM[0] if proxied else "duration")
    )


def recognise(table: Table) -> Table | None:
    names = table.sample.keys()
    if not (names >= {"start_time", "duration"} and names & {"response_flags", "upstream_host", *_UPSTREAM}):
        return None
    return table.known_as(_KIND, _layout(next((n for n in _UPSTREAM if table.sample.get(n)), "duration")))


def _layout(size: str) -> Layout:
    remark = "It ends at the reply's head: for streamed replies give --size-column duration."
    units_s = dict.fromkeys(("duration", *_UPSTREAM), 1e-3)
    return Layout(size, "start_time", "duration", units_s, "start", remark if size in _UPSTREAM else None)
