"""Tells the formats apart by their content, since pipes and rotated logs have no telling names."""

from cardlb_simulator.traces.delimited import open_delimited
from cardlb_simulator.traces.json_lines import open_json_lines
from cardlb_simulator.traces.logs import open_log
from cardlb_simulator.traces.options import Options
from cardlb_simulator.traces.table import Table, first_lines


def open_table(data: bytes, options: Options) -> Table:
    lines = first_lines(data)
    return open_json_lines(data, lines) or open_log(data, lines) or open_delimited(data, lines, options)
