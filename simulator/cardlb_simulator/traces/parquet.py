"""Parquet. Its typed columns are spelled out, so that the rules for any other table hold for it too."""

import io
from typing import Any

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.table import FAULT, SAMPLE_ROWS, Table, filled, is_plain_name

MAGIC = b"PAR1"
MAX_ROWS = 50_000_000  # they may pack far tighter than text


def open_parquet(data: bytes, name: str) -> Table:
    def read(frame: pl.LazyFrame) -> pl.DataFrame:
        try:
            return frame.collect()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"{name} is Parquet, but cut short or damaged ({cause}): copy it again"
            ) from None

    def scan() -> pl.LazyFrame:
        return pl.scan_parquet(io.BytesIO(data))

    if (rows := read(scan().select(pl.len())).item()) > MAX_ROWS:
        raise InputError(f"{name} has {rows:,} rows, and the limit is {MAX_ROWS:,}: give a part of it")
    columns: dict[str, pl.Expr] = {}
    for place, (column, kind) in enumerate(read(scan().head(0)).schema.items()):
        columns |= _spelled(column, pl.nth(place), kind)
    if not columns or not rows:
        raise InputError(f"{name} has no rows of numbers or text: give a file with one job a row")
    head = read(scan().head(SAMPLE_ROWS).select(**columns))

    def load(wanted: list[str]) -> pl.DataFrame:
        frame = read(scan().select(**{column: columns[column] for column in wanted}))
        return frame.with_columns(pl.lit(None, pl.String).alias(FAULT))

    sample = {column: filled(head[column].to_list()) for column in columns}
    return Table("Parquet", sample, load, row_word="row", decimal="point")


def _spelled(name: str, column: pl.Expr, kind: Any) -> dict[str, pl.Expr]:
    if isinstance(kind, pl.Struct):
        inner = (
            _spelled(f"{name}.{f.name}", column.struct[place], f.dtype) for place, f in enumerate(kind.fields)
        )
        return {name: text for each in inner for name, text in each.items()}
    if kind.is_nested() or kind == pl.Binary or not is_plain_name(name):
        return {}
    if kind == pl.Duration:
        return {name: column.dt.total_nanoseconds().cast(pl.String) + "ns"}
    return {name: column.cast(pl.String)}
