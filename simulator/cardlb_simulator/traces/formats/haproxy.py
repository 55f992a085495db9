"""HAProxy's `option httplog`."""

import polars as pl

from cardlb_simulator.traces.table import Layout, Table
from cardlb_simulator.traces.text_log import BRACKETED_TIME, LINE, PARTS, REQUEST, entries_of, log_table

_PATTERN = r"\[\d\d/\w{3}/\d{4}:[\d:.]+\] \S+ \S+ -?\d+/-?\d+/-?\d+/-?\d+/\+?\d+ "
_TIMERS = ("TR", "Tw", "Tc", "Tr", "Ta")


def read(data: bytes, lines: list[str]) -> Table | None:
    if not (entries := entries_of(lines, _PATTERN)):
        return None
    parts = LINE.str.extract(r" (-?\d+/-?\d+/-?\d+/-?\d+/\+?\d+) ").str.split("/")
    timers = {name: PARTS.list.get(place) for place, name in enumerate(_TIMERS)}
    receive, wait, connect, respond, active = (each.cast(pl.Int64, strict=False) for each in timers.values())
    # Tr ends at the reply's head, which would leave out a streamed body. It is -1 if no server answered.
    service = pl.when(respond >= 0).then(pl.max_horizontal(active - receive - wait - connect, respond))
    remark = "'service' is Ta - TR - Tw - Tc, so it leaves out the wait in HAProxy's queue."
    layout = Layout("service", "time", "Ta", dict.fromkeys((*_TIMERS, "service"), 1e-3), "start", remark)
    columns = {"time": BRACKETED_TIME, "service": service.cast(pl.String), **timers, **REQUEST}
    columns["status"] = LINE.str.extract(r"/\+?\d+ (-?\d+) ")
    return log_table("an HAProxy HTTP log", data, entries, _PATTERN, columns, layout, parts)
