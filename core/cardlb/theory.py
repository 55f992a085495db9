"""Results for Poisson arrivals, in our units: each worker has speed 1, a size is seconds."""

import math
from collections.abc import Sequence

import numpy as np

from cardlb.distributions import Floats, SizeDistribution
from cardlb.errors import InputError
from cardlb.thresholds import Thresholds


def pooled_work(sizes: SizeDistribution, load: float) -> float:
    """W: the mean work in one FCFS queue as fast as all workers together (Pollaczek–Khinchine)."""
    return load * sizes.second_moment / (2 * (1 - load) * sizes.mean) if load < 1 else math.inf


def pooled_response(sizes: SizeDistribution, workers: int, load: float) -> float:
    """The mean response time of that pooled M/G/1 queue."""
    return (pooled_work(sizes, load) + sizes.mean) / workers


def least_work_wait(sizes: SizeDistribution, workers: int, load: float) -> float:
    """The mean wait under `lwl`: Erlang C, exact for exponential sizes, scaled for others by (1 + scv)/2."""
    if load >= 1:
        return math.inf
    blocked = 1.0  # Erlang B, by its recursion
    for count in range(1, workers + 1):
        blocked = workers * load * blocked / (count + workers * load * blocked)
    return blocked / (1 - load * (1 - blocked)) * pooled_work(sizes, load) / (workers * load) if load else 0.0


def k_card(sizes: SizeDistribution, workers: int) -> float:
    """K: CARD's mean response time as a share of the pooled queue's, as the load nears 1."""
    return workers * (1 - sizes.moment_below(0, sizes.cut(1 - 1 / workers)))


def lower_bound(sizes: SizeDistribution, workers: int, load: float) -> float:
    """No policy that assigns jobs on arrival to FCFS workers has a lower mean response time.

    This is the paper's theorem 3.1. At light load it falls below the trivial bound, the mean size.
    """
    if workers == 1:
        return pooled_response(sizes, 1, load)
    slack = (workers - 1) * sizes.second_moment / (2 * sizes.cut(1 - 1 / workers))
    return (k_card(sizes, workers) * pooled_work(sizes, load) - slack) / workers + sizes.mean


def sita_response(sizes: SizeDistribution, size_cuts: Sequence[float], load: float) -> float:
    """The mean response time when each band between the cuts has a worker of its own."""
    rate = (len(size_cuts) + 1) * load / sizes.mean
    bands = np.diff(_moments(sizes, [0.0, *size_cuts, math.inf]))
    return float(_band_waits(bands, rate).sum()) + sizes.mean


def best_sita_cuts(sizes: SizeDistribution, workers: int, load: float) -> list[float]:
    """The cuts that minimise `sita_response`, by dynamic programming over a grid of load shares."""
    per_worker = max(math.ceil(1000 / workers), 4)
    steps = per_worker * workers  # so that the equal split is on the grid
    grid = [sizes.cut(step / steps) for step in range(steps + 1)]
    moments = _moments(sizes, grid)
    rate = workers * load / sizes.mean
    widest = min(math.ceil(per_worker / load), steps)
    waits = [_band_waits(moments[:, width:] - moments[:, :-width], rate) for width in range(1, widest + 1)]

    best = np.append(0.0, np.full(steps, math.inf))  # least wait of the jobs below each grid point
    widths = np.zeros((workers, steps + 1), dtype=np.int32)
    for worker in range(workers):
        before, best = best, np.full(steps + 1, math.inf)
        for width, wait in enumerate(waits, start=1):
            total = before[:-width] + wait
            better = total < best[width:]
            best[width:][better] = total[better]
            widths[worker, width:][better] = width
    edge, cuts = steps, []
    for worker in range(workers - 1, 0, -1):
        edge -= widths[worker, edge]
        cuts.append(grid[edge])
    return cuts[::-1]


def theorem_thresholds(
    sizes: SizeDistribution, workers: int, load: float, *, alpha: float, beta: float, delta: float
) -> Thresholds:
    """m₋, m₊ and c for `card-rigid`, as theorems 3.2 and 3.3 set them.

    A short worker drains at rate α above c, fills at rate β below it, and idles a share δ of the time
    at most. The system is stable if δ < (1 − load)·n/(n − 1).
    """
    n = workers
    if n < 2 or not 0 < load < 1:
        raise InputError("the theorems need 2 workers or more, and a load between 0 and 1")
    most_beta = load / (n - 1) - 1 / n
    if most_beta <= 0:
        raise InputError(f"the theorems need a load above {1 - 1 / n:g} on {n} workers")
    for name, value, most in (("alpha", alpha, 1 / n), ("beta", beta, most_beta), ("delta", delta, 1)):
        if not 0 < value < most:
            raise InputError(f"{name} must be between 0 and {most:.4g} here, not {value:g}")
    m_minus = sizes.cut((n - 1) * (1 / n - alpha) / load)
    m_plus = sizes.cut((n - 1) * (1 / n + beta) / load)
    work_limit = n * (n - 1) * m_plus / beta * math.log((n + 1) / (n * beta * delta))
    return Thresholds([m_minus, m_plus], [work_limit])


def _moments(sizes: SizeDistribution, edges: Sequence[float]) -> Floats:
    return np.array([[sizes.moment_below(order, edge) for edge in edges] for order in range(3)])


def _band_waits(bands: Floats, rate: float) -> Floats:
    """Each band's part of the overall mean wait, from its three partial moments."""
    share, work, square = bands
    idle = 1 - rate * work
    waits = np.full(len(idle), math.inf)
    np.divide(share * rate * square, 2 * idle, out=waits, where=idle > 0)
    return waits
