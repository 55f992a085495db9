"""cardlb's own request log."""

from cardlb.errors import InputError
from cardlb_simulator.traces.table import JSON_LINES, Layout, Table

_VERSION = "1"


def recognise(table: Table) -> Table | None:
    if table.format != JSON_LINES or not table.sample.keys() >= {"format_version", "time", "service", "wait"}:
        return None
    if {version.removesuffix(".0") for version in table.sample["format_version"]} != {_VERSION}:
        raise InputError(f"this cardlb reads request logs of format_version {_VERSION}: upgrade it")
    # The unit of `time` is detected, since log shippers often rewrite it in milliseconds.
    units_s = dict.fromkeys(("service", "response", "wait"), 1.0)
    layout = Layout("service", "time", "response", units_s, "start", size_is_exact=True, pool="pool")
    return table.known_as("cardlb's request log", layout)
