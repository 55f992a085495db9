"""Reads users' logs and tables as job sizes and arrival times."""

from cardlb_simulator.traces.reading import read_trace
from cardlb_simulator.traces.trace import Trace

__all__ = ["Trace", "read_trace"]
