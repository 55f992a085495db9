"""The options of every command that reads a trace. They mirror the keywords of `read_trace`."""

from typing import Annotated

from typer import Option
from typer.models import OptionInfo


def _option(flag: str, metavar: str, text: str) -> OptionInfo:
    option: OptionInfo = Option(flag, metavar=metavar, help=text, rich_help_panel="Reading a trace")
    return option


TraceFile = Annotated[
    str | None, _option("--trace", "FILE", "A table or access log to replay; - is standard input.")
]
SizeColumn = Annotated[
    str | None, _option("--size-column", "COLUMN", "The column of job sizes, by header or number from 1.")
]
TimeColumn = Annotated[
    str | None, _option("--time-column", "COLUMN", "The column of arrival times; none ignores them.")
]
SizeUnit = Annotated[
    str | None,
    _option("--size-unit", "UNIT", "s, ms, us and so on, or the seconds in one unit: 0.02 for a token."),
]
TimeUnit = Annotated[str | None, _option("--time-unit", "UNIT", "The unit of times that are plain numbers.")]
DateOrder = Annotated[str | None, _option("--date-order", "dmy|mdy|ymd", "How to read a date like 01/02/24.")]
Decimal = Annotated[str | None, _option("--decimal", "point|comma", "The decimal mark in the file.")]
Encoding = Annotated[str | None, _option("--encoding", "NAME", "The file's encoding, such as cp1251.")]
TimeMarks = Annotated[
    str | None, _option("--time-marks", "start|end", "Whether a time is a request's start or its end.")
]
Pool = Annotated[str | None, _option("--pool", "NAME", "Whose jobs to take from cardlb's request log.")]
