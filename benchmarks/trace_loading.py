"""Times `read_trace` beside a plain standard-library loop that is told the format and checks nothing."""

import argparse
import csv
import json
import re
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl

from cardlb_simulator.traces import read_trace

_NGINX_TAIL = re.compile(r" rt=(\S+) msec=(\S+)$")
_NGINX_HEAD = '10.0.0.1 - - [31/Jan/2024:10:00:00 +0000] "POST /render HTTP/1.1" 200 512 "-" "curl/8.5.0"'
Jobs = Iterator[tuple[float, float]]


def write_csv(jobs: pl.DataFrame, path: Path) -> None:
    jobs.select(pl.from_epoch((pl.col("time") * 1e6).cast(pl.Int64), "us"), "size").write_csv(path)


def write_json(jobs: pl.DataFrame, path: Path) -> None:
    jobs.write_ndjson(path)


def write_nginx(jobs: pl.DataFrame, path: Path) -> None:
    fields = (value.cast(pl.Decimal(20, 3)) for value in (pl.col("size"), pl.col("time") + pl.col("size")))
    lines = jobs.select(pl.format(_NGINX_HEAD + " rt={} msec={}", *fields))
    lines.write_csv(path, include_header=False, quote_style="never")


def loop_csv(lines: Iterable[str]) -> Jobs:
    rows = csv.reader(lines)
    next(rows)
    return ((datetime.fromisoformat(instant).timestamp(), float(size)) for instant, size in rows)


def loop_json(lines: Iterable[str]) -> Jobs:
    return ((record["time"], record["size"]) for record in map(json.loads, lines))


def loop_nginx(lines: Iterable[str]) -> Jobs:
    matches = filter(None, map(_NGINX_TAIL.search, lines))
    return ((float(match[2]) - float(match[1]), float(match[1])) for match in matches)


# The last number divides --rows, since a log's lines are long.
FORMATS: dict[str, tuple[Callable[[pl.DataFrame, Path], None], Callable[[Iterable[str]], Jobs], int]] = {
    "CSV with dates": (write_csv, loop_csv, 1),
    "JSON Lines": (write_json, loop_json, 1),
    "nginx log": (write_nginx, loop_nginx, 5),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    rng = np.random.default_rng(1)
    instants = 1.7e9 + np.cumsum(rng.exponential(0.01, rows))
    jobs = pl.DataFrame({"time": instants.round(6), "size": rng.weibull(0.5, rows).round(3)})
    print("| Format | Rows | `read_trace`, s | Plain loop, s | Loop / `read_trace` |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace"
        for name, (write, loop, divisor) in FORMATS.items():
            write(jobs.head(rows // divisor), path)
            start_s = time.perf_counter()
            sizes = read_trace(path).sizes
            ours_s = time.perf_counter() - start_s
            with path.open() as file:
                looped = np.fromiter(loop(file), np.dtype((float, 2)))
            loop_s = time.perf_counter() - start_s - ours_s
            if len(sizes) != len(looped) or not np.isclose(sizes.sum(), looped[:, 1].sum()):
                raise SystemExit(f"{name}: the two readers disagree")
            print(f"| {name} | {len(sizes):,} | {ours_s:.1f} | {loop_s:.1f} | {loop_s / ours_s:.1f} |")


if __name__ == "__main__":
    main()
