"""When a client that was turned away had better come back."""

import math

from cardlb import Dispatcher
from cardlb_service.pool.ticket import Ticket

MOST_SECONDS = 60  # many clients ignore a longer Retry-After


def backlog_seconds(dispatcher: Dispatcher[Ticket], jobs_of_all_replicas: int, now: float) -> int:
    """Until the waiting jobs have all started. Those of other replicas are taken to be like ours."""
    workers, overrun = dispatcher.workers, dispatcher.overrun
    if not workers:
        return 1
    first_free = min(each.work(now, overrun) - each.waiting_size / each.speed for each in workers)
    scale = max(jobs_of_all_replicas / max(dispatcher.outstanding, 1), 1.0)
    seconds = first_free + scale * dispatcher.waiting_size / sum(each.speed for each in workers)
    return max(math.ceil(min(seconds, MOST_SECONDS)), 1)
