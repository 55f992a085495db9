"""HTTP archives, as browsers save them: one JSON object, whose entries are the requests."""

import json
import re
from typing import Any

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.table import Layout, Table, table_of

_START = re.compile(rb'\s*\{\s*"log"\s*:\s*\{\s*"(?:version|creator|browser|pages|entries|comment)"')
_NOT_HTTP = r"^(?:data|blob|wss?|file|[-\w]+-extension):"
_FIELDS = (
    "startedDateTime",
    "time",
    "timings.wait",
    "request.method",
    "request.url",
    "response.status",
    "_fromCache",
)


def read(data: bytes, lines: list[str]) -> Table | None:
    if not _START.match(data) or b'"entries"' not in data:
        return None
    try:
        entries = list(json.loads(data)["log"]["entries"])
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise InputError(
            f"the trace starts as HAR, but is cut short or damaged ({error}): save it again"
        ) from None
    if not entries:
        raise InputError("the HAR file has no entries: record some requests, and save it again")
    columns = {name: [_text(entry, name) for entry in entries] for name in _FIELDS}
    layout = Layout(
        "time", "startedDateTime", "time", {"time": 1e-3, "timings.wait": 1e-3}, "start",
        "It includes the browser's own waits: the column timings.wait is the time to the first byte.",
        not_jobs={
            "no HTTP request": pl.col("request.url").str.contains(_NOT_HTTP),
            "a reply from the browser's cache": pl.col("_fromCache").is_in(["disk", "memory", "True"]),
        },
    )  # fmt: skip
    return table_of("a HAR file", columns, layout, row_word="entry")


def _text(value: Any, name: str) -> str | None:
    for key in name.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return None if value is None else str(value).encode(errors="replace").decode()
