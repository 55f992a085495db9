"""When a client that was turned away had better come back."""

import math
from typing import NamedTuple

from cardlb import Dispatcher
from cardlb_service.pool.ticket import Ticket

MOST_SECONDS = 60  # many clients ignore a longer Retry-After


class Backlog(NamedTuple):
    first_free: float = 0.0  # seconds until a running job ends
    work: float = 0.0  # that waits here
    pace: float = 1.0  # at which that is started

    @classmethod
    def of(cls, dispatcher: Dispatcher[Ticket], jobs_of_all_replicas: int, now: float) -> "Backlog":
        """The jobs of other replicas are taken to be like ours."""
        workers, overrun = dispatcher.workers, dispatcher.overrun
        if not workers:
            return cls()
        first_free = min(each.work(now, overrun) - each.waiting_size / each.speed for each in workers)
        scale = max(jobs_of_all_replicas / max(dispatcher.outstanding, 1), 1.0)
        return cls(first_free, dispatcher.waiting_size, sum(each.speed for each in workers) / scale)

    def seconds(self, most_work: float = math.inf) -> int:
        """Until the waiting jobs have all started, or so much of their work."""
        return max(math.ceil(min(self.first_free + min(self.work, most_work) / self.pace, MOST_SECONDS)), 1)
