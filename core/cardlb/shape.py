"""Thresholds in a form that outlives a change in the sizes: shares of the load and multiples of the mean."""

from typing import NamedTuple

from cardlb.distributions import SizeDistribution
from cardlb.thresholds import Thresholds


class Shape(NamedTuple):
    load_shares: tuple[float, ...]  # below each size cut
    work_limits: tuple[float, ...]  # in mean sizes

    @classmethod
    def of(cls, thresholds: Thresholds, sizes: SizeDistribution) -> "Shape":
        mean = sizes.mean
        shares = tuple(map(sizes.share_below, thresholds.size_cuts))
        return cls(shares, tuple(limit / mean for limit in thresholds.work_limits))

    def thresholds(self, sizes: SizeDistribution) -> Thresholds:
        mean = sizes.mean
        return Thresholds(
            sorted(map(sizes.cut, self.load_shares)), [limit * mean for limit in self.work_limits]
        )
