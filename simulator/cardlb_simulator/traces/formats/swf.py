"""The Standard Workload Format of the Parallel Workloads Archive."""

import re

import polars as pl

from cardlb_simulator.traces.table import Layout, Table
from cardlb_simulator.traces.text_log import LINE, PARTS, log_table

_PATTERN = r"^\s*(?:-?[\d.]+\s+){17}-?[\d.]+\s*$"
_FIELDS = (
    "job submit_time wait_time run_time processors cpu_time memory requested_processors requested_time "
    "requested_memory status user group executable queue partition preceding_job think_time"
)


def read(data: bytes, lines: list[str]) -> Table | None:
    entries = [line for line in lines if line.strip() and not line.startswith(";")]
    # Any table of 18 numbers fits a workload's rows: only its comments or its -1s set it apart.
    if not entries or not all(re.match(_PATTERN, line) for line in entries):
        return None
    if not re.search(r"^;|\s-1\s", "\n".join(lines)):
        return None
    fields = {name: PARTS.list.get(place, null_on_oob=True) for place, name in enumerate(_FIELDS.split())}
    columns = {name: pl.when(~text.str.starts_with("-1")).then(text) for name, text in fields.items()}
    units_s = {name: 1.0 for name in columns if name.endswith("_time")}

    # A job that was pre-empted has a line for each run, and may have one for the whole too.
    is_run = pl.col("status").is_in(["2", "3", "4"]).fill_null(False)
    only_runs = is_run.all().over("job")
    all_runs = pl.col("run_time").cast(pl.Float64, strict=False).sum().over("job").cast(pl.String)
    not_jobs = {"one run of a pre-empted job": is_run & ~(only_runs & pl.col("job").is_first_distinct())}
    remark = "Each job takes one worker, however many processors it had."
    layout = Layout("run_time", "submit_time", None, units_s, "start", remark, True, not_jobs=not_jobs)
    table = log_table("", data, entries, _PATTERN, columns, layout, LINE.str.extract_all(r"\S+"))
    run_time = pl.when(only_runs).then(all_runs).otherwise(pl.col("run_time"))
    return table.known_as("the Standard Workload Format", layout, {"run_time": run_time})
