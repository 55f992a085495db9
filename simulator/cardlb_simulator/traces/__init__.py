"""Reads users' logs and tables as job sizes and arrival times."""

from cardlb_simulator.traces.trace import Trace, read_trace

__all__ = ["Trace", "read_trace"]
