"""Reads a column of numbers as people write them. What cannot be read becomes null."""

import polars as pl

from cardlb.errors import InputError
from cardlb_simulator.traces.options import UNITS_S
from cardlb_simulator.traces.table import is_blank, quoted

_SUFFIX = r"(?i)\s?([nu\u00b5\u03bcm]?s|sec|min|h)$"
_CLOCK = r"^(?:(\d+)-)?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)$"
_GO_DURATION = r"^(?:(\d+)h)?(\d+)m([\d.]+)s$"
_EITHER_WAY = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_SPACING = r"[\s'\u2019]"
_PROBE_ROWS = 1000


def parse_numbers(texts: pl.Series, decimal: str | None) -> tuple[pl.Series, bool]:
    """Also says whether the values carried units of their own, such as 12ms or 0:01:30, and are seconds."""
    plain = texts.cast(pl.Float64, strict=False)
    odd = texts.filter(plain.is_null())
    if decimal != "comma" and is_blank(odd).all():
        if decimal is None and not _proves_point(texts.head(_PROBE_ROWS)):
            _decimal_mark(texts)
        return plain, False
    if odd.str.contains(r"[^\x00-\x7f]").any():  # Such as full-width digits.
        texts = texts.str.normalize("NFKC")
    texts = texts.str.strip_chars().str.strip_prefix("'").str.replace("\u2212", "-", literal=True)
    if texts.str.contains(_CLOCK).any():
        parts = texts.str.extract_groups(_CLOCK).struct.unnest()
        days, hours, minutes, seconds = (part.str.replace(",", ".").cast(pl.Float64) for part in parts)
        return ((days.fill_null(0) * 24 + hours) * 60 + minutes) * 60 + seconds, True
    if texts.str.contains(_GO_DURATION).any():  # Such as 1m15s.
        hours, minutes, seconds = (
            p.cast(pl.Float64, strict=False) for p in texts.str.extract_groups(_GO_DURATION).struct.unnest()
        )
        whole = ((hours.fill_null(0) * 60 + minutes) * 60 + seconds).cast(pl.String) + "s"
        odd = texts = whole.fill_null(texts).alias(texts.name)
    if not odd.str.contains(r"\d" + _SUFFIX.removesuffix("$") + r"\s*$").any():
        return _localised(texts, decimal), False
    units = texts.str.extract(_SUFFIX).str.to_lowercase()
    numbers = _localised(texts.str.replace(_SUFFIX, ""), decimal)
    if (bare := units.is_null() & (numbers != 0)).any():
        raise InputError(
            f"some values of {quoted(texts.name)} have a unit, and {quoted(texts.filter(bare)[0])} has none: "
            "write them all one way"
        )
    return numbers * units.replace_strict(UNITS_S, default=1.0, return_dtype=pl.Float64).fill_null(1.0), True


def _proves_point(texts: pl.Series) -> bool:
    return (texts.str.contains(".", literal=True) & ~texts.str.contains(_EITHER_WAY)).any()


def _localised(texts: pl.Series, decimal: str | None) -> pl.Series:
    mark, grouping = (",", r"\.") if (decimal or _decimal_mark(texts)) == "comma" else (r"\.", ",")
    group = f"(?:{grouping}|{_SPACING})"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}"
    valid = texts.str.contains(rf"^[-+]?(?:{grouped}|\d*)(?:{mark}\d*)?(?:[eE][-+]?\d+)?$")
    digits = texts.str.replace_all(group, "").str.replace(",", ".", literal=True)
    return pl.select(pl.when(valid).then(digits.cast(pl.Float64, strict=False))).to_series()


def _decimal_mark(texts: pl.Series) -> str:
    marked = texts.filter(texts.str.contains_any([".", ","]))
    unclear = marked.str.contains(_EITHER_WAY)
    telling = marked.filter(~unclear)
    points = telling.filter(
        telling.str.contains(r"^[^.a-z]*\.\d+(?:[eE][-+]?\d+)?$|^[-+]?\d+(?:,\d{3}){2,}$")
    )
    commas = telling.filter(
        telling.str.contains(r"^[^,a-z]*,\d+(?:[eE][-+]?\d+)?$|^[-+]?\d+(?:\.\d{3}){2,}$")
    )
    column = quoted(texts.name)
    if len(points) and len(commas):
        raise InputError(
            f"column {column} has both {quoted(points[0])} and {quoted(commas[0])}: use one decimal mark"
        )
    if len(points) or len(commas) or not unclear.any():
        return "comma" if len(commas) else "point"
    # Fixed three decimals are common, while 1.234 beside 987 is how thousands look.
    if not marked.str.contains(",", literal=True).any() and not texts.str.contains(r"^[1-9]\d{0,2}$").any():
        return "point"
    raise InputError(
        f"{quoted(marked.filter(unclear)[0])} in column {column} may have decimals or thousands: "
        "name the file's decimal mark with --decimal point or --decimal comma"
    )
