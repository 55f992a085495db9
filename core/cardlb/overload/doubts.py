"""Marks the waiting jobs that can hardly be in time any more, so that they go last.

It does so only while the queue is a standing one. In a passing queue, to put a job back would only spoil
its last chance.
"""

import math
from collections.abc import Iterator
from typing import Generic, TypeVar

from cardlb.ledger import Job
from cardlb.overload.lazy_heap import LazyHeap

J = TypeVar("J", bound=Job)

# The jobs that must have come since the queue was last empty. A doubt with no end leads to a refusal, and
# needs more: with 30, up to 1 in 70 of the jobs that would have been in time were refused at load 0.8.
STANDING_JOBS, STANDING_JOBS_TO_REFUSE = 20, 100


class Doubts(Generic[J]):
    def __init__(self) -> None:
        self.arrivals = 0  # since no job waited
        # Both are by when each job's `doubted` may next change.
        self._passing: LazyHeap[J] = LazyHeap()
        self._lasting: LazyHeap[J] = LazyHeap()

    def watch(self, job: J) -> None:
        """For a waiting job, whenever its `doubt` has been set."""
        self.forget(job)
        alarms = self._lasting if job.doubt and job.doubt[1] == math.inf else self._passing
        alarms.put(job, job.doubt[0] if job.doubt and not job.doubted else -math.inf)

    def forget(self, job: J) -> None:
        self._passing.discard(job)
        self._lasting.discard(job)

    def changed(self, now: float) -> Iterator[J]:
        """The jobs whose `doubted` it has just changed."""
        for alarms, least in ((self._passing, STANDING_JOBS), (self._lasting, STANDING_JOBS_TO_REFUSE)):
            while self.arrivals >= least and alarms and alarms.top()[0] <= now:
                job = alarms.top()[1]
                since, until = job.doubt or (now, now)
                if now < until:
                    alarms.put(job, until if since <= now else since)
                else:
                    alarms.discard(job)
                if job.doubted != (since <= now < until):
                    job.doubted = not job.doubted
                    yield job
