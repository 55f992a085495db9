"""The standing of each candidate for one backend's concurrency, in natural logarithms of likelihood.

Evidence never fades by itself, since a backend that gets one job at a time shows nothing new. But no
candidate falls further behind the best than a floor, so a few jobs can show that the backend has changed.
"""

import numpy as np

from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.distributions import Floats
from cardlb.learning.concurrency.likelihood import CANDIDATES

NO_SLOWING = Concurrency(UNLIMITED)  # what is believed at first: every job's time is its own

_FLOOR = -20.0
_RULED_OUT_BELOW, _BACK_ABOVE = -8.0, -4.0
_FELLOWS_FLOOR = -9.0  # what the other backends show is just enough to rule a candidate out
_MARGIN = 3.0  # by which a candidate must beat the present one
_NOTABLE_GAIN = 0.2  # of one job's speed

_PLACES = {candidate: place for place, candidate in enumerate(CANDIDATES)}
_AT_ONCE, _CORES, _SLOWDOWN = np.array(CANDIDATES, float).T


def _throughputs(jobs: int) -> Floats:
    running = np.minimum(_AT_ONCE, jobs)
    return np.asarray(running / (1 + _SLOWDOWN * np.maximum(running - _CORES, 0) / _CORES))


# Among equals the usual kinds come first, and then those that can do most.
_PREFERENCE = (
    np.isin(_SLOWDOWN, (0, 1))
    + 3.0 * (_AT_ONCE == UNLIMITED)
    + 1e-3 * np.log(_AT_ONCE)
    + 1e-4 * np.log(_throughputs(UNLIMITED))
)


class Evidence:
    def __init__(self) -> None:
        self.scores = np.zeros(len(CANDIDATES))
        self._at_floor_until = np.full(len(CANDIDATES), -np.inf)
        self._possible = np.ones(len(CANDIDATES), bool)
        self._likeliest = _PLACES[NO_SLOWING]

    @property
    def likeliest(self) -> Concurrency:
        return CANDIDATES[self._likeliest]

    @property
    def true_since(self) -> float:
        """Jobs that ended before this time spoke against the likeliest: the backend was different then."""
        return float(self._at_floor_until[self._likeliest])

    def add(self, log_likelihoods: Floats, until: float) -> None:
        scores = self.scores + log_likelihoods
        self.scores = np.maximum(scores - scores.max(), _FLOOR)
        self._at_floor_until[self.scores == _FLOOR] = until

    def judge(self, fellows: Floats) -> None:
        """`fellows` sums the scores of the pool's other backends, which are likely of the same kind."""
        scores = self.scores + np.maximum(fellows - fellows.max(), _FELLOWS_FLOOR)
        scores -= scores.max()
        self._possible = scores > np.where(self._possible, _RULED_OUT_BELOW, _BACK_ABOVE)
        scores += _PREFERENCE
        best = int(scores.argmax())
        if scores[best] > scores[self._likeliest] + _MARGIN or self._only_extends(best, scores):
            self._likeliest = best

    def assume(self, likeliest: Concurrency, at_most: Concurrency) -> None:
        """Start from an earlier finding. The rest is only just ruled out, so it is soon tested again."""
        if likeliest in _PLACES and at_most in _PLACES:
            self.scores[:] = _FELLOWS_FLOOR - 1
            self.scores[[_PLACES[at_most], _PLACES[likeliest]]] = _BACK_ABOVE / 2, 0.0
            self._likeliest, self._possible = _PLACES[likeliest], self.scores > _BACK_ABOVE

    def at_most(self) -> Concurrency:
        """The most that the backend may be able to do. Jobs are held back only as far as is safe for that."""
        roomiest = self._possible & (_AT_ONCE[self._possible].max() == _AT_ONCE)
        return CANDIDATES[int(np.argmax(np.where(roomiest, _throughputs(UNLIMITED), 0)))]

    def is_clear(self, jobs: int) -> bool:
        """Whether all that is still possible says much the same of the backend with so many jobs."""
        throughputs = _throughputs(jobs)[self._possible]
        _, cores, slowdown = self.likeliest
        may_only_queue = slowdown > 0 and _AT_ONCE[self._possible].min() <= cores
        return jobs > 1 and not may_only_queue and bool(throughputs.max() < 1.5 * throughputs.min())

    def may_do_more_with(self, jobs: int) -> bool:
        """Whether its own jobs leave some hope that it is quicker with so many than is believed."""
        throughputs = _throughputs(jobs)
        rivals = throughputs > throughputs[self._likeliest] + _NOTABLE_GAIN
        return bool((self.scores[rivals] > _FLOOR + _MARGIN).any())

    def _only_extends(self, best: int, scores: Floats) -> bool:
        """A limit that no job has met is no finding."""
        return bool(_AT_ONCE[best] > _AT_ONCE[self._likeliest] and scores[best] > scores[self._likeliest])
