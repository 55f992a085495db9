"""The parameters of a policy. Every policy's fit into two lists."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from cardlb.errors import InputError


@dataclass(frozen=True, init=False)
class Thresholds:
    """Both lists are in seconds, and may hold `inf`.

    `size_cuts` are the paper's m₋ and m₊, or mᵢ. `work_limits` are its c, cᵢ or Dice's τᵢ.
    """

    size_cuts: tuple[float, ...]
    work_limits: tuple[float, ...]

    def __init__(self, size_cuts: Iterable[float] = (), work_limits: Iterable[float] = ()) -> None:
        for name, given in (("size_cuts", size_cuts), ("work_limits", work_limits)):
            values = tuple(map(float, given))
            for value in values:
                if not value >= 0:
                    raise InputError(f"{name} must be 0 or more, not {value:g}")
            object.__setattr__(self, name, values)
        for low, high in pairwise(self.size_cuts):
            if low > high:
                raise InputError(f"size_cuts must be in rising order, but {high:g} follows {low:g}")

    def scaled(self, factor: float) -> "Thresholds":
        return Thresholds(*([value * factor for value in values] for values in vars(self).values()))

    def as_json(self) -> dict[str, list[float | None]]:
        """The lists that are not empty. JSON has no infinity, so null stands for it."""
        return {
            name: [None if value == math.inf else value for value in values]
            for name, values in vars(self).items()
            if values
        }


def stretch(values: Sequence[float], count: int) -> list[float]:
    """Resample thresholds for another number of workers, keeping their profile."""
    stretched = []
    for index in range(count):
        place = min(max((index + 0.5) * len(values) / count - 0.5, 0), len(values) - 1)
        low, high = values[math.floor(place)], values[math.ceil(place)]
        if math.inf in (low, high):
            stretched.append(values[round(place)])
        else:
            stretched.append(low + (place % 1) * (high - low))
    return stretched
