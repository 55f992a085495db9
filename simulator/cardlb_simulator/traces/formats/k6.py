"""k6's results, as CSV or JSON. They have a row for every sample of every metric."""

import polars as pl

from cardlb_simulator.traces.table import Layout, Table

_SPELLINGS = (("metric_name", "metric_value", "timestamp"), ("metric", "data.value", "data.time"))
_DURATIONS = ("http_req_duration", "grpc_req_duration")


def recognise(table: Table) -> Table | None:
    table = table.spelled_as(*_SPELLINGS[0])
    for metric, value, time in _SPELLINGS:
        metrics = set(table.sample.get(metric, ()))
        if table.sample.keys() >= {value, time} and metrics & {*_DURATIONS, "http_reqs", "vus"}:
            not_jobs = {"another metric": ~pl.col(metric).is_in(_DURATIONS)}
            return table.known_as(
                "k6's results", Layout(value, time, value, {value: 1e-3}, "end", not_jobs=not_jobs)
            )
    return None
