"""Formats that a pattern picks apart: the text logs of nginx, HAProxy and Envoy, and batch workloads."""

import re
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.table import FAULT, Layout, Table, all_lines, filled

_LINE = pl.col("line")
_NGINX = r'\[\d[^\]]{18,26}\] "[^"]*" "?\d{3}"? '
_HAPROXY = r"\[\d\d/\w{3}/\d{4}:[\d:.]+\] \S+ \S+ -?\d+/-?\d+/-?\d+/-?\d+/\+?\d+ "
_ENVOY = r'^\[\d{4}-[^\]]+\] "[^"]*" \d+ \S+ (?:.*? )??\d+ \d+ (\d+) (\d+|-)(?: |$)'
_SWF = r"^\s*(?:-?[\d.]+\s+){17}-?[\d.]+\s*$"
_SWF_FIELDS = (
    "job submit_time wait_time run_time processors cpu_time memory requested_processors requested_time "
    "requested_memory status user group executable queue partition preceding_job think_time"
)
_TIMING = r"\d{1,6}\.\d{3}"
_NGINX_TOTAL = ("request_time", "rt", "req_time", "reqtime")
_NGINX_UPSTREAM = ("upstream_response_time", "urt", "upstream_time", "ut")


class _Reading(NamedTuple):
    """`parts` is cut from each line once, and `columns` may refer to it."""

    parts: pl.Expr
    columns: dict[str, pl.Expr]
    layout: Layout


_PARTS = pl.col("parts")


def _bracketed_time() -> pl.Expr:
    return _LINE.str.extract(r"\[(\d+[-/]\w+[-/][^\]]+)\]")


def _haproxy(_: list[str]) -> _Reading:
    timers = ("TR", "Tw", "Tc", "Tr", "Ta")
    parts = _LINE.str.extract(r" (-?\d+/-?\d+/-?\d+/-?\d+/\+?\d+) ").str.split("/")
    columns = {name: _PARTS.list.get(place) for place, name in enumerate(timers)}
    receive, wait, connect, respond, active = (
        timer.cast(pl.Int64, strict=False) for timer in columns.values()
    )
    # Tr ends at the reply's head, which would leave out a streamed body. It is -1 if no server answered.
    service = pl.when(respond >= 0).then(pl.max_horizontal(active - receive - wait - connect, respond))
    layout = Layout(
        "service",
        "time",
        "Ta",
        dict.fromkeys((*timers, "service"), 1e-3),
        "start",
        "'service' is Ta - TR - Tw - Tc, so it leaves out the wait in HAProxy's queue.",
    )
    return _Reading(parts, {"time": _bracketed_time(), "service": service.cast(pl.String), **columns}, layout)


def _envoy(lines: list[str]) -> _Reading:
    names = ("duration", "upstream_service_time")
    columns = {name: _PARTS.struct[place] for place, name in enumerate(names)}
    proxied = any(match[2] != "-" for line in lines if (match := re.search(_ENVOY, line)))
    remark = "It ends at the reply's head: for streamed replies give --size-column duration."
    layout = Layout(
        names[proxied],
        "start_time",
        "duration",
        dict.fromkeys(names, 1e-3),
        "start",
        remark if proxied else None,
    )
    return _Reading(_LINE.str.extract_groups(_ENVOY), {"start_time": _bracketed_time(), **columns}, layout)


def _swf(_: list[str]) -> _Reading:
    fields = {
        name: _PARTS.list.get(place, null_on_oob=True) for place, name in enumerate(_SWF_FIELDS.split())
    }
    columns: dict[str, pl.Expr] = {
        name: pl.when(~text.str.starts_with("-1")).then(text) for name, text in fields.items()
    }
    units_s = {name: 1.0 for name in columns if name.endswith("_time")}
    remark = "Each job takes one worker, however many processors it had."
    layout = Layout("run_time", "submit_time", None, units_s, "start", remark, size_is_exact=True)
    return _Reading(_LINE.str.extract_all(r"\S+"), columns, layout)


def _nginx(lines: list[str]) -> _Reading:
    """The combined format, with timings anywhere after the status, labelled as in rt=0.123 or bare."""
    # The referer and the user agent are the client's words, so nothing in them may pass for a timing.
    after_status = _LINE.str.extract(r'\] "[^"]*" "?\d{3}"?(?: (?:\d+|-) "[^"]*" "[^"]*")?(.*)')
    # After a retry nginx lists every attempt, and the last one is the job.
    parts = after_status.str.replace_all(rf"(?:{_TIMING}|-)(?:,| :) ", "")
    tails = pl.DataFrame({"line": lines}).select(parts).to_series().drop_nulls().to_list()
    labels = dict.fromkeys(label for tail in tails for label in re.findall(rf' (\w+)[=:]"?{_TIMING}\b', tail))
    columns = {label: _PARTS.str.extract(rf' {label}[=:]"?([^ "]+)') for label in labels}
    bare = max(len(re.findall(rf' "?{_TIMING}"?(?= |$)', tail)) for tail in tails or [""])
    remark = None
    if not columns:
        names = (
            [_NGINX_TOTAL[0], _NGINX_UPSTREAM[0]] if bare <= 2 else [f"timing_{n + 1}" for n in range(bare)]
        )
        for place, name in enumerate(names[:bare]):
            earlier = rf'(?: +\S+)*? +"?{_TIMING}"?' * place
            columns[name] = _PARTS.str.extract(rf'^{earlier}(?: +\S+)*? +"?({_TIMING})"?(?: |$)')
        remark = f"The log does not label its timings, so they are taken as ${' then $'.join(columns)}."
    if not columns:
        raise InputError(
            "this access log has no durations, as nginx's default format has none: add "
            "rt=$request_time urt=$upstream_response_time msec=$msec to the end of its log_format"
        )
    total = next((name for name in _NGINX_TOTAL if name in columns), None)
    size = next((name for name in _NGINX_UPSTREAM if name in columns), total)
    units_s = dict.fromkeys(columns, 1.0)
    columns["time_local"] = _bracketed_time()
    msec = r'[ ="](\d{10}\.\d{3})(?:[ "]|$)'
    if tails and re.search(msec, tails[0]):
        columns["msec"] = _PARTS.str.extract(msec)
    time = "msec" if "msec" in columns else "time_local"
    return _Reading(parts, columns, Layout(size, time, total, units_s, "end", remark))


# Envoy's lines would also pass for nginx's.
_FORMATS: dict[str, tuple[str, Callable[[list[str]], _Reading]]] = {
    "an HAProxy HTTP log": (_HAPROXY, _haproxy),
    "an Envoy access log": (_ENVOY, _envoy),
    "an nginx access log": (_NGINX, _nginx),
    "the Standard Workload Format": (_SWF, _swf),
}


def open_log(data: bytes, lines: list[str]) -> Table | None:
    head = pl.Series("line", [line for line in lines if line.strip() and not line.startswith(";")], pl.String)
    for kind, (pattern, describe) in _FORMATS.items():
        entries = head.filter(head.str.contains(pattern))
        # Any table of 18 numbers fits a workload's rows: only its comments or its -1s set it apart.
        if describe is _swf and not (len(entries) == len(head) and re.search(r"^;|\s-1\s", "\n".join(lines))):
            continue
        # A proxy's own messages are often mixed in.
        if len(entries) > len(head) / 10:
            return _table(kind, pattern, describe(entries.to_list()), entries, data)
    return None


def _table(kind: str, pattern: str, reading: _Reading, entries: pl.Series, data: bytes) -> Table:
    def pick(lines: pl.DataFrame, wanted: list[str]) -> pl.DataFrame:
        foreign = ~_LINE.str.contains(pattern) & (_LINE.str.strip_chars() != "")
        columns = {name: reading.columns[name] for name in wanted}
        columns[FAULT] = pl.when(foreign).then(pl.lit("a comment or other message"))
        return lines.lazy().with_columns(parts=reading.parts).select(**columns).collect(engine="streaming")

    head = pick(entries.to_frame(), list(reading.columns))
    sample = {name: filled(head[name].to_list()) for name in reading.columns}
    return Table(kind, sample, lambda wanted: pick(all_lines(data), wanted), layout=reading.layout)
