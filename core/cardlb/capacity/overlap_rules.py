"""Whether a held job may go to a backend whose slots are all busy. The twin compiles these functions.

Times are in seconds that a job would take alone on that backend. `wait` is the time until a slot is free.
"""

import math
from enum import IntEnum

_AHEAD_HOPS = 6  # from a search over jobs of 5 to 80 ms; half or twice as many do nearly as well


class Overlap(IntEnum):
    """The rule that a backend is under."""

    NONE = 0
    BESIDE = 1  # it shares its time: `fits_beside`, `has_long_queue` or `goes_ahead`
    AHEAD = 2  # it has a queue of its own: `goes_ahead`
    FAIR_SHARE = 3  # it gets what least-connections would give it: `is_under_its_share`


def fits_beside(together: float, cores: int, slowdown: float, wait: float) -> bool:
    """`together` sums, over the running jobs, the shorter of the new job and what is left of that one.

    While two jobs run together, each delays the other by the same time. So on one evenly shared core, a job
    starts beside another if it is under half of what is left of that one.
    """
    return 2 * slowdown / cores * together < wait


def has_long_queue(running: int, slowdown: float, waiting: float) -> bool:
    """Whether a backend that is held back should take one more job. `waiting` is its share of the queue.

    Behind a long queue, running a few small jobs together costs little. And it gains much if the backend
    does more with several, so that holding back one that was misjudged never lets the queue run away. The
    constants come from a search over slowdowns of 0.35 to 1, known and misjudged.
    """
    return waiting > 1.2 * math.pow(min(slowdown, 1.0), 3.5) * running


def goes_ahead(left: float, hop: float, wait: float, waiting: int) -> bool:
    """Whether to send a job now, so that it is there when the job with `left` to go ends.

    That saves the backend one idle hop, which matters more the more jobs wait. The cost is that a smaller
    job which comes meanwhile cannot go first, so it is done only where the end is near.
    """
    return left <= wait + hop and left < _AHEAD_HOPS * hop * math.sqrt(waiting)


def is_under_its_share(jobs: int, capacity: float, all_jobs: int, all_capacity: float) -> bool:
    """`all_jobs` counts the pool's waiting jobs too. Capacity is the work that can be done in a second."""
    return (jobs + 0.5) * all_capacity <= all_jobs * capacity
