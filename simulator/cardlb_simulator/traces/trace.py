"""A trace, and the one way to read one. The readers load only when a file is read."""

from dataclasses import dataclass
from pathlib import Path

from cardlb.distributions import Floats
from cardlb_simulator.traces.options import Options


@dataclass(frozen=True, eq=False)
class Trace:
    """Jobs in order of arrival. `arrivals` counts seconds from the first, and is None without times.

    `notes` tells the user, in sentences, how the file was understood.
    """

    sizes: Floats
    arrivals: Floats | None = None
    notes: tuple[str, ...] = ()
    in_seconds: bool = True  # False if the sizes have no known unit


def read_trace(
    source: str | Path,
    *,
    size_column: str | int | None = None,
    time_column: str | int | None = None,
    size_unit: str | float | None = None,
    time_unit: str | float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_marks: str | None = None,
) -> Trace:
    """Read a table or an access log; "-" is standard input. What is not given is detected.

    Columns go by header or by number from 1, and `time_column="none"` ignores times. A unit is a name such
    as "ms", or the seconds in one unit. `date_order` is "dmy", "mdy" or "ymd", `decimal` is "point" or
    "comma", and `time_marks` is "start" or "end". A file that could be read two ways raises InputError.
    """
    from cardlb_simulator.traces.formats import open_table
    from cardlb_simulator.traces.jobs import read_jobs
    from cardlb_simulator.traces.source import read_text

    options = Options.checked(size_column, time_column, size_unit, time_unit, date_order, decimal, time_marks)
    notes: list[str] = []
    table = open_table(read_text(source, encoding, notes), options)
    sizes, arrivals, in_seconds = read_jobs(table, options, notes)
    return Trace(sizes, arrivals, tuple(notes), in_seconds)
