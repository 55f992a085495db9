"""What a synthetic load test asks for. The defaults are the standard scenario."""

import math
from dataclasses import dataclass
from enum import StrEnum

from cardlb.errors import InputError

DEFAULT_TIMEOUT_S = 120.0
MIN_LOAD = 1e-6
MAX_LOAD = 100
TENANT_HEADER = "X-Api-Key"


class Tags(StrEnum):
    """What `X-Job-Size` tells about a job."""

    EXACT = "exact"
    SHUFFLED = "shuffled"
    NONE = "none"


@dataclass(frozen=True)
class Scenario:
    workers: int = 4
    load: float = 0.85
    sizes: str = "weibull:mean=0.04,scv=10"
    duration_s: float = 60.0
    jobs: int | None = None  # Overrides duration_s.
    seed: int = 1
    tags: Tags = Tags.EXACT
    noise: float = 0.0
    tag_scale: float = 1.0
    exact_load: bool = False

    def __post_init__(self) -> None:
        require_within("--workers", self.workers, 1, 1_000_000)
        require_within("--load", self.load, MIN_LOAD, MAX_LOAD)
        require_within("--duration", self.duration_s, 1e-3, 1e6)
        require_within("--seed", self.seed, 0, math.inf)
        require_within("--noise", self.noise, 0, 10)
        require_within("--tag-scale", self.tag_scale, 1e-12, 1e12)


def require_within(flag: str, value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        span = f"{low:g} or more" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{flag} must be {span}, not {value}")
