"""Slurm's `sacct`, with `--parsable2`, with `--parsable`, or in its columns of fixed width."""

import re

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.table import CLOCK, Layout, Table, mostly, table_of

_KIND = "the output of Slurm's sacct"
_STEPS = ("batch", "extern")
_IDS, _SIZES, _TIMES = ("JobID", "JobIDRaw"), ("Elapsed", "ElapsedRaw"), ("Submit", "Eligible", "Start")


def read(data: bytes, lines: list[str]) -> Table | None:
    """A row of dashes under the header shows where each column is."""
    if len(lines) < 2 or not re.fullmatch(r"-+(?: -+)* ?", lines[1]) or not set(_IDS) & set(lines[0].split()):
        return None
    rows = data.decode().split("\n")[2:]
    spans = [slice(*dashes.span()) for dashes in re.finditer("-+", lines[1])]
    columns = {lines[0][span].strip(): [row[span].strip() or None for row in rows] for span in spans}
    if not columns.keys() & set(_SIZES):
        raise InputError(
            "this sacct output has no run times: run sacct --parsable2 --format JobID,Submit,Elapsed"
        )
    return table_of(_KIND, columns, Layout(), first_line=3)


def recognise(table: Table) -> Table | None:
    table = table.spelled_as(*_IDS, *_SIZES, *_TIMES, "JobName", "State")
    job, size, time = (
        next((name for name in kind if name in table.sample), None) for kind in (_IDS, _SIZES, _TIMES)
    )
    if not size or not (job or table.sample.keys() >= {"JobName", "Submit"}):
        return None
    if size == "Elapsed" and not mostly(CLOCK, table.sample[size]):  # another program's table
        return None
    if not job and set(table.sample["JobName"]) & set(_STEPS):
        raise InputError(
            "this sacct output has steps among its jobs, and no JobID: add that, or --allocations"
        )
    not_jobs = {"a step of a job": pl.col(job).str.contains(".", literal=True)} if job else {}
    if job and "JobName" in table.sample:  # a long id is cut short, before its dot
        not_jobs["a step of a job"] |= pl.col(job).str.ends_with("+") & pl.col("JobName").is_in(_STEPS)
    if "State" in table.sample:
        not_jobs["a job that has not ended"] = pl.col("State").str.contains("^(?:PENDING|RUNNING|SUSPENDED)")
    if "Start" in table.sample:
        not_jobs["a job that never started"] = pl.col("Start").is_in(["None", "Unknown"])
    remark = "Each job takes one worker, however many nodes it had."
    layout = Layout(size, time, None, {"ElapsedRaw": 1.0}, "start", remark, True, not_jobs=not_jobs)
    return table.known_as(_KIND, layout)
