"""The W3C extended format, of IIS, CloudFront and others. A `#Fields` line names the columns after it."""

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.table import FAULT, Layout, Table, all_lines, filled
from cardlb_simulator.traces.text_log import LINE

_FIELDS, _SIZE, _WHEN = "#Fields:", "time-taken", "date and time"
_RESULT = "x-edge-result-type"
_SIGNS_OF_IIS = ("#Software: Microsoft", "sc-substatus", "sc-win32-status", "s-sitename")


def read(data: bytes, lines: list[str]) -> Table | None:
    headers = [line.removeprefix(_FIELDS).split() for line in lines if line.startswith(_FIELDS)]
    if not headers:
        return None
    names = list(dict.fromkeys(name for header in headers for name in header))
    if _SIZE not in names:
        raise InputError(f"this W3C log has no durations: turn on its field {_SIZE}")
    names += [_WHEN] * ("date" in names and "time" in names)
    head = _pick(pl.DataFrame({"line": lines}), names)
    sample = {name: filled(head[name].to_list()) for name in names}

    # The standard has seconds, with a fraction, and IIS has milliseconds.
    units_s = {}
    if any("." in value for value in sample[_SIZE]):
        units_s[_SIZE] = 1.0
    elif any(sign in line for line in lines if line.startswith("#") for sign in _SIGNS_OF_IIS):
        units_s[_SIZE] = 1e-3
    time = next((name for name in (_WHEN, "time") if name in names), None)
    not_jobs = {"a reply from the cache": pl.col(_RESULT) == "Hit"} if _RESULT in names else {}
    layout = Layout(
        _SIZE, time, _SIZE, units_s, "end", not_jobs=not_jobs, ask_unit="give --size-unit ms for IIS, or s"
    )
    return Table(
        "a W3C log", sample, lambda wanted: _pick(all_lines(data), wanted), 1, layout, decimal="point"
    )


def _pick(lines: pl.DataFrame, wanted: list[str]) -> pl.DataFrame:
    header, is_row = pl.col("header"), ~LINE.str.starts_with("#")
    by_tabs = LINE.str.contains("\t", literal=True)
    lines = lines.with_columns(
        header=pl.when(LINE.str.starts_with(_FIELDS)).then(LINE).forward_fill(),
        cells=pl.when(by_tabs).then(LINE.str.split("\t")).otherwise(LINE.str.extract_all(r'"[^"]*"|\S+')),
    )
    fields = {text: text.removeprefix(_FIELDS).split() for text in lines["header"].drop_nulls().unique()}

    def column(name: str) -> pl.Expr:
        if name == _WHEN:
            return column("date") + " " + column("time")
        places = {text: each.index(name) for text, each in fields.items() if name in each}
        place = header.replace_strict(places, default=1 << 20, return_dtype=pl.Int64).fill_null(1 << 20)
        return pl.when(is_row).then(pl.col("cells").list.get(place, null_on_oob=True).str.strip_chars('"'))

    widths = {text: len(each) for text, each in fields.items()}
    width, found = (
        header.replace_strict(widths, default=None, return_dtype=pl.Int64),
        pl.col("cells").list.len(),
    )
    fault = pl.when(~is_row).then(pl.lit("a comment")).when(found > width).then(pl.lit("too many fields"))
    return lines.select(**{name: column(name) for name in wanted}, **{FAULT: fault})
