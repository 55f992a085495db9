"""One JSON object a line, which is also how cardlb and Caddy log, and nginx and Envoy can."""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.table import FAULT, Layout, Table, all_lines, filled, is_plain_name

KeyPath = tuple[str, ...]
_LOG_VERSION = "1"
_ENVOY_UPSTREAM = ("upstream_service_time", "x_envoy_upstream_service_time", "x-envoy-upstream-service-time")


def open_json_lines(data: bytes, lines: list[str]) -> Table | None:
    values: dict[KeyPath, list[str]] = {}
    lines = [line.strip() for line in lines if line.strip()]
    objects = 0
    for line in lines:
        if line.startswith("{"):
            with contextlib.suppress(ValueError, RecursionError):
                for path, value in list(_leaves(json.loads(line))):
                    values.setdefault(path, []).append(value)
                objects += 1
    if objects < max(1, len(lines) / 2):
        if lines and (lines[0] in ("[", "{") or lines[0].startswith(("[{", '{"'))):
            raise InputError("the trace is JSON, but not one object a line: convert it with jq -c '.[]'")
        return None
    paths = {".".join(path): path for path in values if is_plain_name(".".join(path))}
    sample = {name: filled(values[path]) for name, path in paths.items()}
    kind, layout = _recognise(sample)
    if layout.pool:  # A reload may bring the first pools long after the sampled lines.
        paths[layout.pool] = (layout.pool,)
    return Table(kind, sample, partial(_load, data, paths), layout=layout)


def _leaves(record: Mapping[str, object], above: KeyPath = ()) -> Iterator[tuple[KeyPath, str]]:
    for key, value in record.items():
        key.encode()  # A lone surrogate makes the line invalid.
        if isinstance(value, dict):
            yield from _leaves(value, (*above, key))
        elif not isinstance(value, list):
            yield (*above, key), str(value)


def _recognise(sample: Mapping[str, Sequence[str]]) -> tuple[str, Layout]:
    names = sample.keys()
    if names >= {"format_version", "time", "service", "wait"}:
        if {version.removesuffix(".0") for version in sample["format_version"]} != {_LOG_VERSION}:
            raise InputError(f"this cardlb reads request logs of format_version {_LOG_VERSION}: upgrade it")
        # The unit of `time` is detected, since log shippers often rewrite it in milliseconds.
        units_s = dict.fromkeys(("service", "response", "wait"), 1.0)
        return "cardlb's request log", Layout(
            "service", "time", "response", units_s, "start", size_is_exact=True, pool="pool"
        )
    if names >= {"ts", "duration", "request.method"}:
        return "a Caddy access log", Layout("duration", "ts", "duration", {"duration": 1.0}, "end")
    if names >= {"start_time", "duration"} and names & {"response_flags", "upstream_host", *_ENVOY_UPSTREAM}:
        size = next((name for name in _ENVOY_UPSTREAM if sample.get(name)), "duration")
        units_s = dict.fromkeys(("duration", *_ENVOY_UPSTREAM), 1e-3)
        return "an Envoy access log", Layout(size, "start_time", "duration", units_s, "start")
    return "JSON Lines", Layout()


def _load(data: bytes, paths: Mapping[str, KeyPath], wanted: list[str]) -> pl.DataFrame:
    if all(len(paths[name]) == 1 for name in wanted):
        with contextlib.suppress(pl.exceptions.PolarsError):
            frame = pl.read_ndjson(data, schema=dict.fromkeys(wanted, pl.String))
            if frame.height == data.count(b"\n") + 1:
                return frame.with_columns(pl.lit(None, pl.String).alias(FAULT))
    # Slower, but a torn line costs only itself.
    line = pl.col("line")
    columns = {
        name: line.str.json_path_match(
            "$" + "".join(f"[{json.dumps(key, ensure_ascii=False)}]" for key in paths[name])
        )
        for name in wanted
    }
    broken = line.str.json_path_match("$").is_null() & (line.str.strip_chars() != "")
    return all_lines(data).select(**columns, **{FAULT: pl.when(broken).then(pl.lit("broken JSON"))})
