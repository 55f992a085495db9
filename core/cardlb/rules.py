"""The decision of each policy, written once: the proxy calls these functions and the twin compiles them.

So they keep to what numba can compile: numbers, indexing, loops and other functions of this module.
They know nothing of health, HTTP or time, and their only randomness is the job's own draw.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from cardlb.distributions import ATOM_WIDTH


class Column(Protocol):
    """A list in the proxy, an array in the twin."""

    def __getitem__(self, index: int, /) -> float: ...
    def __len__(self) -> int: ...


class Arrival(NamedTuple):
    size: float  # expected seconds on a worker of speed 1
    draw: float  # uniform on [0, 1)
    number: int  # how many jobs came before


class Pool(NamedTuple):
    """The workers, in fixed order or, for a ranked policy, from least work to most."""

    work: Column  # seconds until the worker is idle
    jobs: Column  # waiting and running
    speed: Column


class Limits(NamedTuple):
    """A policy's thresholds, as its rule reads them."""

    size_cuts: Column
    work_limits: Column


Rule = Callable[[Arrival, Pool, Limits], int]  # returns a position in the pool


def second_draw(draw: float) -> float:
    """Another uniform number, from the low digits of the first."""
    shifted = draw * 65536.0
    return shifted - math.floor(shifted)


def band_of(job: Arrival, size_cuts: Column) -> int:
    """How many cuts lie at or below the job's size. A cut within an atom splits it at random."""
    size = job.size * (1.0 + ATOM_WIDTH * second_draw(job.draw))
    low, high = 0, len(size_cuts)
    while low < high:
        middle = (low + high) >> 1
        if size_cuts[middle] <= size:
            low = middle + 1
        else:
            high = middle
    return low


def card_bands(job: Arrival, pool: Pool, limits: Limits) -> int:
    """Multi-band CARD: a job in band i takes worker i, or i + 1 if i has more than its limit cᵢ."""
    band = band_of(job, limits.size_cuts)
    if band == 0:
        return 0
    if band == len(pool.work) or pool.work[band - 1] <= limits.work_limits[band - 1]:
        return band - 1
    return band


def short_or_long(short: int, job: Arrival, pool: Pool, limits: Limits) -> int:
    """Three-threshold CARD (m₋, m₊, c). The last worker is the long one."""
    band = band_of(job, limits.size_cuts)
    if band == 0 or (band == 1 and pool.work[short] <= limits.work_limits[0]):
        return short
    return len(pool.work) - 1


def card_rigid(job: Arrival, pool: Pool, limits: Limits) -> int:
    return short_or_long(int(job.draw * (len(pool.work) - 1)), job, pool, limits)


def card_flexible(job: Arrival, pool: Pool, limits: Limits) -> int:
    return short_or_long(0, job, pool, limits)


def dice(job: Arrival, pool: Pool, limits: Limits) -> int:
    """The first worker whose work, with the job, stays under its limit τᵢ."""
    last = len(pool.work) - 1
    for rank in range(last):
        if limits.work_limits[rank] - pool.work[rank] > job.size:
            return rank
    return last


def sita(job: Arrival, pool: Pool, limits: Limits) -> int:
    return band_of(job, limits.size_cuts)


def least_work(job: Arrival, pool: Pool, limits: Limits) -> int:
    return 0


def round_robin(job: Arrival, pool: Pool, limits: Limits) -> int:
    return job.number % len(pool.work)


def uniform_random(job: Arrival, pool: Pool, limits: Limits) -> int:
    return int(job.draw * len(pool.work))


def least_connections(job: Arrival, pool: Pool, limits: Limits) -> int:
    # The scan starts one further each time, so that ties do not all go to the first worker.
    count = len(pool.jobs)
    best = other = job.number % count
    fewest = pool.jobs[best] / pool.speed[best]
    for _ in range(count - 1):
        if fewest == 0:
            break
        other = other + 1 if other + 1 < count else 0
        jobs = pool.jobs[other] / pool.speed[other]
        if jobs < fewest:
            best, fewest = other, jobs
    return best


def power_of_two(job: Arrival, pool: Pool, limits: Limits) -> int:
    count = len(pool.jobs)
    first = int(job.draw * count)
    second = (first + 1 + int(second_draw(job.draw) * (count - 1))) % count
    if pool.jobs[second] / pool.speed[second] < pool.jobs[first] / pool.speed[first]:
        return second
    return first


# Held policies keep jobs in one queue. They say which job is first, and whether it may start now.


class LastWorker(NamedTuple):
    """The first job could start, but only by taking the last idle worker."""

    seconds: float  # that the job would run there
    next_free: float  # seconds until a busy worker is likely done
    waiting: int  # jobs in the queue, this one included


def oldest_first(size: float, arrived_at: float, limits: Limits) -> float:
    return 0.0  # ties go by age


def smallest_first(size: float, arrived_at: float, limits: Limits) -> float:
    return size


def with_head_start(size: float, arrived_at: float, limits: Limits) -> float:
    """In order of arrival, but a job counts as having come k·ln(1 + m/size) seconds earlier.

    So it is overtaken only for a bounded time, and jobs well above m hardly overtake each other. One above
    the second cut counts as having come D seconds later: a few such jobs are enough to cause a backlog.
    """
    large, patience = min(limits.size_cuts[0], 1e100), min(limits.work_limits[2], 1e100)
    head_start = patience * math.log1p(large / (size + 1e-6 * large + 1e-300))
    return arrived_at - head_start + (limits.work_limits[3] if size > limits.size_cuts[1] else 0.0)


def always(last: LastWorker, limits: Limits) -> bool:
    return True


def unless_it_blocks(last: LastWorker, limits: Limits) -> bool:
    """Weigh the wait of the jobs yet to come against the wait of those that are here.

    Starting leaves no worker free for a while, and the total wait of the arrivals in that time grows with
    its square. Holding costs this job the time until another worker is free, and every waiting job some
    lost capacity. That last cost grows with the queue, so no backlog can be held for long: at any load
    below 1 the policy is stable, whatever its two weights.
    """
    blocked = min(last.seconds, last.next_free)
    own_weight, backlog_weight = limits.work_limits[0], limits.work_limits[1]
    return not blocked * blocked > own_weight * last.next_free + backlog_weight * last.waiting * blocked
