"""Traefik's access log, as text or as JSON."""

from cardlb_simulator.traces.table import Layout, Table
from cardlb_simulator.traces.text_log import BRACKETED_TIME, REQUEST, entries_of, groups, log_table

_KIND = "a Traefik access log"
# After the combined format: a count of requests, the router, the server and the duration.
_PATTERN = r'\] ".*" \S+ \S+ ".*" \d+ (?:"[^"]*"|-) (?:"[^"]*"|-) (\d+)ms\s*$'


def read(data: bytes, lines: list[str]) -> Table | None:
    if not (entries := entries_of(lines, _PATTERN)):
        return None
    columns = {"time": BRACKETED_TIME, **groups("duration"), **REQUEST}
    layout = Layout("duration", "time", "duration", {"duration": 1e-3}, "start")
    return log_table(_KIND, data, entries, _PATTERN, columns, layout)


def recognise(table: Table) -> Table | None:
    names = table.sample.keys()
    if "Duration" not in names or not names & {"StartUTC", "StartLocal", "DownstreamStatus", "RouterName"}:
        return None
    time = next((name for name in ("StartUTC", "StartLocal", "time") if name in names), None)
    units_s = dict.fromkeys(("Duration", "OriginDuration", "Overhead"), 1e-9)
    return table.known_as(
        _KIND, Layout("Duration", time, "Duration", units_s, "end" if time == "time" else "start")
    )
