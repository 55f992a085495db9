"""Size-aware dispatching, with no I/O and no clock. The names below are the public interface."""

from cardlb import theory
from cardlb.dispatcher import Dispatcher
from cardlb.distributions import Empirical, SizeDistribution
from cardlb.errors import InputError
from cardlb.ledger import Job, Worker
from cardlb.policies import policy_names, recipe
from cardlb.size_spec import parse_sizes
from cardlb.thresholds import Thresholds

__all__ = [
    "Dispatcher",
    "Empirical",
    "InputError",
    "Job",
    "SizeDistribution",
    "Thresholds",
    "Worker",
    "parse_sizes",
    "policy_names",
    "recipe",
    "theory",
]
