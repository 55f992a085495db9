"""The twin of the proxy, and the tuner. The names below are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cardlb_simulator.capacity import workers_needed
    from cardlb_simulator.results import Result
    from cardlb_simulator.simulation import simulate
    from cardlb_simulator.traces import Trace, read_trace
    from cardlb_simulator.tuning import Tuning, tune
    from cardlb_simulator.workload import Workload

__all__ = ["Result", "Trace", "Tuning", "Workload", "read_trace", "simulate", "tune", "workers_needed"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that a program that only reads traces does not wait for numba.
    if name in __all__:
        for module in ("traces", "workload", "results", "simulation", "tuning", "capacity"):
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
