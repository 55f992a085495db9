"""Marks the waiting jobs that can hardly be in time any more, so that they go last.

It does so only while the queue is a standing one. In a passing queue, to put a job back would only spoil
its last chance.
"""

from collections.abc import Iterator
from typing import Generic, TypeVar

from cardlb.ledger import Job
from cardlb.overload.lazy_heap import LazyHeap

J = TypeVar("J", bound=Job)

STANDING_JOBS = 30  # that have come since the queue was last empty


class Doubts(Generic[J]):
    def __init__(self) -> None:
        self.arrivals = 0  # since no job waited
        self.alarms: LazyHeap[J] = LazyHeap()  # by when each job's `doubted` may next change

    def watch(self, job: J) -> None:
        """For a waiting job, whenever its `doubt` has been set."""
        self.alarms.put(job, job.doubt[0] if job.doubt and not job.doubted else -1e300)

    def changed(self, now: float) -> Iterator[J]:
        """The jobs whose `doubted` it has just changed."""
        alarms = self.alarms
        while alarms and self.arrivals >= STANDING_JOBS and alarms.top()[0] <= now:
            job = alarms.top()[1]
            since, until = job.doubt or (now, now)
            if now < until:
                alarms.put(job, until if since <= now else since)
            else:
                alarms.discard(job)
            if job.doubted != (since <= now < until):
                job.doubted = not job.doubted
                yield job
