"""The request lines of Gin, the web framework of Ollama, among that server's many other messages."""

import re

from cardlb_simulator.traces.table import Layout, Table, first_lines
from cardlb_simulator.traces.text_log import PARTS, groups, log_table

_COLOUR = r"(?:\x1b\[[\d;]*m|\s)*"
_PATTERN = (
    rf"\[GIN\] (\d{{4}}/\d\d/\d\d - [\d:]+) \|[^|]+\|{_COLOUR}([\d.]+[^\s|\x1b]*){_COLOUR}\|[^|]*\|"
    rf'{_COLOUR}([A-Z]+){_COLOUR}"?([^\s"]*)'
)


def read(data: bytes, lines: list[str]) -> Table | None:
    if (first := data.find(b"[GIN] ")) < 0:
        return None
    lines = first_lines(data[first : first + (2 << 20)])
    if not (entries := [line for line in lines if re.search(_PATTERN, line)]):
        return None
    columns = groups("time", "latency", "method", "path")
    columns["time"] = PARTS.struct[0].str.replace(" - ", " ")
    remark = "Polls such as /api/tags count as jobs too: --only method=POST leaves them out."
    layout = Layout("latency", "time", "latency", time_marks="end", remark=remark)
    return log_table("Ollama's request lines", data, entries, _PATTERN, columns, layout)
