"""Rules of thumb for thresholds, most of them the paper's, made scale-free and extended to any workload."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cardlb import theory
from cardlb.backlog import Congestion
from cardlb.distributions import ATOM_WIDTH, SizeDistribution
from cardlb.thresholds import Thresholds

# The paper gives these, in mean sizes, for scv 1, 10 and 100.
_GAMMA = (0.3, 0.6, 2.5)
_ETA = (1.8, 5.2, 20.0)
_LARGEST_SHARE = 0.0005  # of the jobs: too few to decide the 99.9th percentile
_LEAST_SEEN = 5  # of those, to tell how large they are
_LEAST_SLACK = 0.05  # nearer to full load, a formula for the steady wait says little
_BACKLOG_SHARE = 0.25  # of a long backlog: with more patience than this, the tail passes least-connections'


@dataclass(frozen=True)
class Traffic:
    """What a recipe may know."""

    sizes: SizeDistribution
    load: float
    speeds: Sequence[float]  # one for each worker
    congestion: Congestion | None = None  # where real jobs have been seen; `sizes` is then of their estimates
    hop: float = 0.0  # the seconds within each size that least-connections would not spend
    backends: int = 0  # among which the workers are slots; 0 if each is a backend of its own

    @property
    def workers(self) -> int:
        return len(self.speeds)

    @property
    def slack(self) -> float:
        """ε = 1 − load, kept positive: a measured load may well be 1 or more."""
        return min(max(1 - self.load, 0.01), 0.99)


def no_thresholds(traffic: Traffic) -> Thresholds:
    return Thresholds()


def ranked_bands(traffic: Traffic) -> Thresholds:
    # A rank is no particular worker, so speeds do not bear on its share.
    return _bands(traffic, [1.0] * traffic.workers)


def fixed_bands(traffic: Traffic) -> Thresholds:
    return _bands(traffic, traffic.speeds)


def three_thresholds(traffic: Traffic) -> Thresholds:
    """The long worker gets 0.7 of its share of the load for certain, and up to 1.3 of it."""
    sizes, slack, share = traffic.sizes, traffic.slack, 1 / traffic.workers
    m_minus, m_plus = sizes.cut(1 - 1.3 * share), sizes.cut(1 - 0.7 * share)
    # Past two workers the medium jobs dwarf the mean, and c must grow with them to keep the short
    # workers fed. The theorems' c (theory.theorem_thresholds) does too, but is thousands of jobs long.
    unit = m_plus if traffic.workers > 2 else _by_scv(_GAMMA, sizes)
    return Thresholds([m_minus, m_plus], [unit * math.log(1 / slack) / math.sqrt(slack)])


def dice(traffic: Traffic) -> Thresholds:
    if traffic.workers == 2:
        units = [_by_scv(_ETA, traffic.sizes)]
    else:
        units = [2 * cut for cut in ranked_bands(traffic).size_cuts[:-1]]
    return Thresholds(work_limits=[unit * traffic.slack ** (-1 / 3) for unit in units])


def equal_load(traffic: Traffic) -> Thresholds:
    shares = np.cumsum(traffic.speeds)[:-1] / sum(traffic.speeds)
    return Thresholds(map(traffic.sizes.cut, shares))


def best_split(traffic: Traffic) -> Thresholds:
    if len(set(traffic.speeds)) > 1:  # the exact formula is for equal workers
        return equal_load(traffic)
    return Thresholds(theory.best_sita_cuts(traffic.sizes, traffic.workers, 1 - traffic.slack))


def reserve(traffic: Traffic) -> Thresholds:
    """The weights of `rules.unless_it_blocks`, in mean gaps between arrivals.

    Lost capacity costs more at high load, and less where many workers make it up. The constants come from
    a grid search over Weibull sizes. Weights that are too low cost more than weights that are too high.
    """
    gap = traffic.sizes.mean / (max(traffic.load, 1e-9) * sum(traffic.speeds))
    scarcity = 1.5 / math.sqrt(traffic.slack * max(traffic.workers - 1, 1))
    return Thresholds(work_limits=[2 * gap, max(scarcity, 1) * gap])


def balanced(traffic: Traffic) -> Thresholds:
    """`reserve`'s weights, and the terms of `rules.with_head_start`.

    The largest jobs are put back only where their load is a good part of the spare capacity. The
    constants come from a grid search over Weibull sizes, exact and noisy.
    """
    sizes = traffic.sizes
    seen = traffic.congestion or Congestion(sizes.scv, traffic.load)
    traffic = replace(traffic, load=max(traffic.load, seen.load))
    steady = max(
        _patience_for_wide_estimates(traffic),
        _patience_for_close_estimates(traffic, seen.scv),
        _patience_at_any_load(traffic),
    )
    patience = max(steady, _patience_for_backlog(traffic, max(seen.high_backlog, seen.last_backlog)))
    if traffic.backends:  # their slots share a queue under least-connections too, whose tail is then shorter
        patience *= max(math.sqrt(traffic.backends / traffic.workers), 0.5)
    slack = max(traffic.slack, _LEAST_SLACK)
    large = sizes.cut(0.5)
    largest = max(_size_above(_LARGEST_SHARE, sizes), large)
    setback = 30 * steady * min((1 - sizes.share_below(largest)) / slack, 1) ** 2
    if sizes.sample_size * _LARGEST_SHARE < _LEAST_SEEN:
        setback = 0.0
    return Thresholds([large, largest], [*reserve(traffic).work_limits, patience, setback])


def for_present_backlog(tuned: Thresholds, traffic: Traffic) -> Thresholds:
    """Tuned thresholds of `balanced`, with the patience raised if the backlog is far beyond it."""
    if traffic.congestion is None:
        return tuned
    *weights, patience, setback = tuned.work_limits
    least = _patience_for_backlog(traffic, traffic.congestion.last_backlog)
    return Thresholds(tuned.size_cuts, [*weights, max(patience, least), setback])


def outgrown_at(thresholds: Thresholds, congestion: Congestion) -> float:
    """The backlog, in seconds, at which the thresholds of `balanced` are worth working out again."""
    return 1.25 * max(thresholds.work_limits[2] / _BACKLOG_SHARE, congestion.last_backlog)


def _patience_for_backlog(traffic: Traffic, seconds: float) -> float:
    """In a burst or a slow spell, a head start that suits the mean load is nothing beside the waits."""
    # Jobs that were shed look like a backlog without end, so there is a limit.
    return min(_BACKLOG_SHARE * seconds, 25 * _fcfs_wait(traffic, traffic.sizes.scv, _LEAST_SLACK))


def _patience_for_wide_estimates(traffic: Traffic) -> float:
    """The wider that sizes spread, the worse least-connections' tail is, and the more overtaking fits."""
    scv = traffic.sizes.scv
    return _fcfs_wait(traffic, scv, traffic.slack) * min(scv - 1.5, 2.5 + 0.35 * scv, 37.5)


def _patience_for_close_estimates(traffic: Traffic, true_scv: float) -> float:
    """Estimates that lie close together differ little in their head starts, so these must be long to count.

    The hop lengthens our waits and not least-connections'. Where true sizes spread widely, its tail leaves
    room to win that back by more overtaking. Where they are alike, the hop has used that room up.
    """
    sizes = traffic.sizes
    # A queue needs about (1 + scv)/ε² jobs to reach its steady wait, and fewer say little of ε.
    slack = math.hypot(traffic.slack, 2 * math.sqrt((1 + true_scv) / sizes.sample_size))
    hop_load = traffic.load * min(traffic.hop / sizes.mean, 1)
    longer_by = min(1 + hop_load / slack, 2)
    most = min(1.5 + 2.5 * true_scv, 11) * math.pow(longer_by, (true_scv - 1) / (true_scv + 1))
    return _fcfs_wait(traffic, true_scv, slack) * min(most, 19 / (1 + 2.2 * sizes.scv))


def _patience_at_any_load(traffic: Traffic) -> float:
    """Under a light load backlogs end soon, which bounds the overtaking. It also needs no measured load."""
    return 40 * traffic.sizes.mean / sum(traffic.speeds) * math.pow(min(max(traffic.sizes.scv, 0), 1), 1.5)


def _fcfs_wait(traffic: Traffic, scv: float, slack: float) -> float:
    """The mean wait in one FCFS queue under heavy load."""
    return traffic.sizes.mean * (1 + scv) / (2 * sum(traffic.speeds) * max(slack, _LEAST_SLACK))


def _size_above(share: float, sizes: SizeDistribution) -> float:
    """The least size that at most this share of the jobs reach."""
    low, high = 0.0, sizes.mean / share  # by Markov's inequality
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if sizes.moment_below(0, middle) < 1 - share else (low, middle)
    return high * (1 + 2 * ATOM_WIDTH)  # jobs of one size are on one side


def _bands(traffic: Traffic, speeds: Sequence[float]) -> Thresholds:
    """mᵢ lies in the middle of worker i's share of the load, and cᵢ = mᵢ/√ε."""
    shares = (np.cumsum(speeds) - np.divide(speeds, 2)) / sum(speeds)
    cuts = [traffic.sizes.cut(share) for share in shares]
    return Thresholds(cuts, [cut / math.sqrt(traffic.slack) for cut in cuts[:-1]])


def _by_scv(points: tuple[float, float, float], sizes: SizeDistribution) -> float:
    """Join the paper's three values by straight lines on log scales; flat below 1, rising past 100."""
    decades = math.log10(max(sizes.scv, 1.0))
    first = 0 if decades < 1 else 1
    return sizes.mean * points[first] * math.pow(points[first + 1] / points[first], decades - first)
