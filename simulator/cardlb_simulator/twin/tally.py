"""Statistics of response times in constant memory: sums, and histograms with bins under 1% wide."""

from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb_simulator.twin.batches import Ints, Served
from cardlb_simulator.twin.jit import kernel

STRETCHES = 12  # consecutive parts of a run, which show drift
_OCTAVES = 72
_TIME_BITS = 7  # of the mantissa, so 128 bins to an octave
_SIZE_BITS = 1


class Counts(NamedTuple):
    times: Ints  # by size class and time bin
    class_sums: Floats
    stretches: Floats  # count and sum of responses, by stretch
    by_size: Floats  # count, sum of sizes and sum of responses, by size bin


class Tally:
    """Counts the jobs numbered from `first` to `stop`. `class_ends` part small, medium and large jobs."""

    def __init__(self, first: int, stop: int, class_ends: tuple[float, float], mean_size: float) -> None:
        self._first, self._per_job, self._class_ends = first, STRETCHES / (stop - first), class_ends
        # A positive float's bits rise with its logarithm, so a shift finds its bin.
        self._lowest_octave = (int(np.float64(mean_size).view(np.int64)) >> 52) - _OCTAVES // 2
        self.counts = Counts(
            np.zeros((3, _OCTAVES << _TIME_BITS), np.int64),
            np.zeros(3),
            np.zeros((STRETCHES, 2)),
            np.zeros((_OCTAVES << _SIZE_BITS, 3)),
        )

    def add(self, served: Served) -> None:
        bits = served.responses.view(np.int64), served.sizes.view(np.int64)
        _count(served, *bits, self._first, self._per_job, *self._class_ends, self._lowest_octave, self.counts)

    def count_warmup(self) -> None:
        """For a run that is cut short, which might otherwise count nothing."""
        self._first = 0

    def merge(self, other: "Tally") -> None:
        for mine, theirs in zip(self.counts, other.counts, strict=True):
            np.add(mine, theirs, out=mine)

    def quantile(self, share: float, size_class: int | None = None) -> float:
        times = self.counts.times.sum(axis=0) if size_class is None else self.counts.times[size_class]
        totals = np.cumsum(times)
        wanted = max(share * totals[-1], 1e-9)
        found = int(np.searchsorted(totals, wanted))
        if found == 0:
            return 0.0
        edges = (np.array([found, found + 1]) + (self._lowest_octave << _TIME_BITS)) << (52 - _TIME_BITS)
        low, high = edges.view(np.float64)
        return float(high - (high - low) * (totals[found] - wanted) / times[found])


@kernel
def _count(
    served: Served, time_bits: Ints, size_bits: Ints, first: int, per_job: float,
    small_end: float, medium_end: float, lowest_octave: int, counts: Counts,
) -> None:  # fmt: skip
    for row in range(len(time_bits)):
        number, size, response = served.numbers[row] - first, served.sizes[row], served.responses[row]
        if number < 0:
            continue
        size_class = int(size > small_end) + int(size > medium_end)
        time_bin = (time_bits[row] >> (52 - _TIME_BITS)) - (lowest_octave << _TIME_BITS)
        counts.times[size_class, min(max(time_bin, 0), (_OCTAVES << _TIME_BITS) - 1)] += 1
        counts.class_sums[size_class] += response
        stretch = min(max(int(number * per_job), 0), STRETCHES - 1)
        counts.stretches[stretch, 0] += 1
        counts.stretches[stretch, 1] += response
        size_bin = (size_bits[row] >> (52 - _SIZE_BITS)) - (lowest_octave << _SIZE_BITS)
        size_bin = min(max(size_bin, 0), (_OCTAVES << _SIZE_BITS) - 1)
        counts.by_size[size_bin, 0] += 1
        counts.by_size[size_bin, 1] += size
        counts.by_size[size_bin, 2] += response
