"""Which percentiles a number of jobs is enough to judge. Tuning and advice all go by this one rule.

The jobs to count are those that were recorded. Playing them again adds no evidence about rare ones.
"""

LEAST_JOBS_BEYOND = 10  # with fewer, one burst or one large job decides the percentile
TAIL = (99.0, 99.9)
_STAND_INS = (99.9, 99.0, 98.0, 95.0, 90.0)


def can_judge(percent: float, jobs: int) -> bool:
    return round(jobs * (100 - percent) / 100, 6) >= LEAST_JOBS_BEYOND


def nearest_judged(percent: float, jobs: int) -> float | None:
    """This percentile, or else the highest usual one that can be judged. None if there is none."""
    return next((each for each in (percent, *_STAND_INS) if each <= percent and can_judge(each, jobs)), None)


def judged_tail(jobs: int) -> tuple[float, ...]:
    """The percentiles by which the tail of so many jobs is judged, from the lowest."""
    return tuple(sorted({judged for percent in TAIL if (judged := nearest_judged(percent, jobs))}))
