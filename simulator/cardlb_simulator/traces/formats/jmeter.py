"""JMeter's results, as CSV or XML."""

import polars as pl

from cardlb_simulator.traces.table import Layout, Table
from cardlb_simulator.traces.text_log import LINE, log_table

_KIND = "JMeter's results"
_UNITS_S = dict.fromkeys(("elapsed", "Latency", "Connect", "IdleTime"), 1e-3)
_TRANSACTION = "Number of samples in transaction"
_SAMPLE = r"^<(?:httpSample|sample) "  # those within another are indented
_ATTRIBUTES = {"timeStamp": "ts", "elapsed": "t", "Latency": "lt", "label": "lb", "responseMessage": "rm"}


def read(data: bytes, lines: list[str]) -> Table | None:
    entries = [line for line in lines if line.startswith(("<httpSample ", "<sample "))]
    if not (entries and any(line.startswith("<testResults") for line in lines[:5])):
        return None
    columns = {name: LINE.str.extract(f' {short}="([^"]*)"') for name, short in _ATTRIBUTES.items()}
    return log_table(_KIND, data, entries, _SAMPLE, columns, Layout(), LINE)


def recognise(table: Table) -> Table | None:
    if "timeStamp" not in table.sample:  # in another spelling, it takes more columns to be sure
        table = table.spelled_as(*_ATTRIBUTES, "threadName", "responseCode")
        if "responseCode" not in table.sample:
            return None
    if not table.sample.keys() >= {"timeStamp", "elapsed", "label"}:
        return None
    not_jobs = {"a part of another sample": _is_part("threadName" in table.sample)}
    if not all(message.startswith(_TRANSACTION) for message in table.sample.get("responseMessage", ())):
        not_jobs["a transaction's total"] = pl.col("responseMessage").str.starts_with(_TRANSACTION)
    return table.known_as(
        _KIND, Layout("elapsed", "timeStamp", "elapsed", _UNITS_S, "start", not_jobs=not_jobs)
    )


def _is_part(by_thread: bool) -> pl.Expr:
    """A redirect or an embedded resource follows its parent, within its time, with its label and a number."""
    parent = pl.col("label").str.extract(r"^(.*?)(?:-\d+)+$")
    start, elapsed = (pl.col(name).cast(pl.Float64, strict=False) for name in ("timeStamp", "elapsed"))

    def parents(column: pl.Expr) -> pl.Expr:
        return pl.when(parent.is_null()).then(column).forward_fill()

    within = (start < parents(start + elapsed)).fill_null(True)
    same_thread = pl.col("threadName") == parents(pl.col("threadName")) if by_thread else pl.lit(True)
    return (parent == parents(pl.col("label"))) & within & same_thread.fill_null(True)
