"""The fast model. With exact sizes and equal workers, a job's response time is known when it arrives."""

import functools
from collections.abc import Callable

import numpy as np
from numba import uintp

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.policies import Policy
from cardlb.rules import Arrival, Limits, Pool, Rule
from cardlb_simulator.twin.batches import NO_JOBS, Ints, Jobs, Served, as_limits, empty_served
from cardlb_simulator.twin.jit import inlined, kernel


class ExactModel:
    waiting = 0

    def __init__(self, policy: Policy, thresholds: Thresholds, workers: int) -> None:
        self._run = _compile(policy.rule, policy.ranked, workers == 2)
        self._limits = as_limits(thresholds)
        self._work = np.zeros(workers)  # in the order that the rule sees
        self._order = np.arange(workers)
        self._ones = np.ones(workers)
        self._served = empty_served(0)
        self._arrived = 0

    def feed(self, jobs: Jobs) -> Served:
        count = len(jobs.gaps)
        if len(self._served.numbers) != count:
            self._served = empty_served(count)
        self._run(jobs, self._arrived, self._work, self._order, self._ones, self._limits, self._served)
        self._arrived += count
        return self._served._replace(sizes=jobs.sizes)

    def drain(self) -> Served:
        return self.feed(NO_JOBS)


@inlined
def _rerank(work: Floats, order: Ints, place: int, charged: float) -> None:
    """Move a worker whose work has grown to its new rank. Time alone never changes the order."""
    worker, count = order[place], len(work)
    if count <= 32:
        while place + 1 < count and work[place + 1] <= charged:
            work[place], order[place] = work[place + 1], order[place + 1]
            place += 1
    else:
        low, high = place + 1, count
        while low < high:
            middle = (low + high) >> 1
            low, high = (middle + 1, high) if work[middle] <= charged else (low, middle)
        # Unsigned indices spare numba its check for negative ones, so that these become block moves.
        for index in range(place, low - 1):
            work[uintp(index)] = work[uintp(index + 1)]
        for index in range(place, low - 1):
            order[uintp(index)] = order[uintp(index + 1)]
        place = low - 1
    work[place], order[place] = charged, worker


@inlined
def _rerank_pair(work: Floats, order: Ints, place: int, charged: float) -> None:
    """The same for two workers, without branches: whether they swap is a coin toss to the processor."""
    other = work[uintp(1 - place)]
    swap = (place == 0) & (other <= charged)
    work[0], work[1] = min(other, charged), max(other, charged)
    order[0] ^= swap
    order[1] ^= swap


@functools.cache
def _compile(rule: Rule, ranked: bool, pair: bool) -> Callable[..., None]:
    def exact(
        jobs: Jobs, first: int, work: Floats, order: Ints, ones: Floats, limits: Limits, out: Served
    ) -> None:
        pool = Pool(work, ones, ones)
        for index in range(len(jobs.gaps)):
            gap, size = jobs.gaps[index], jobs.sizes[index]
            for worker in range(2 if pair else len(work)):  # a constant unrolls the loop
                left = work[worker] - gap
                work[worker] = left if left > 0.0 else 0.0
            place = rule(Arrival(size, jobs.draws[index], first + index), pool, limits)
            response = work[uintp(place)] + size
            out.numbers[index], out.responses[index] = first + index, response
            out.workers[index] = order[uintp(place)]
            if ranked and pair:
                _rerank_pair(work, order, place, response)
            elif ranked:
                _rerank(work, order, place, response)
            else:
                work[uintp(place)] = response

    return kernel(exact, f"{rule.__name__}_{ranked}_{pair}")
