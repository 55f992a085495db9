"""Runs an `Arbiter` for as long as Redis has this replica lead, and keeps it to the pool's plan."""

import json
import logging
from typing import Any

from cardlb.learning.plan import Plan
from cardlb_service.pool.auto_slots import concurrency_of
from cardlb_service.pool.redis.arbiter import Arbiter
from cardlb_service.pool.redis.orphans import held_until
from cardlb_service.pool.redis.sharing import Host, slot_of

log = logging.getLogger("cardlb")


class Leader:
    """It is made from the message that begins a term, which holds every offer and job."""

    def __init__(self, host: Host, message: dict[str, Any]) -> None:
        self._host = host
        self._followed: tuple[Plan, float] | None = None
        self._spares: object = None  # the pool's, as the arbiter has them
        self.arbiter = Arbiter(message["term"], self._held_until)
        self._follow_plan(host.clock())
        for change in message["changes"]:
            if change[0] == "job":
                change[2] = json.loads(change[2])
        log.info("this replica now leads the shared queue of the pool %s", host.name)

    def tick(self, now: float) -> list[str]:
        """Returns the dead replicas' jobs that may now count as ended."""
        self._follow_plan(now)
        if self._host.spares is not self._spares:
            self._spares = self._host.spares
            self.arbiter.allow({backend.url: backend.allowance for backend in self._spares}, now)
        mean_size = self._host.learning.plan.calibration.untagged
        self.arbiter.keep_for_tasks(set(map(slot_of, self._host.tasks.workers)), mean_size, now)
        return self.arbiter.tick(now)

    def _follow_plan(self, now: float) -> None:
        plan, max_wait, sizer = self._host.learning.plan, self._host.dispatcher.max_wait, self._host.sizer
        if self._followed is None or self._followed[0] is not plan or self._followed[1] != max_wait:
            self._followed = plan, max_wait
            concurrency = concurrency_of(self._host.backends, plan)
            self.arbiter.weigh_warmth(plan.cold_costs, {each.url: its for each, its in concurrency.items()})
            self.arbiter.follow(plan, max_wait, lambda route: sizer.seconds(route, None), now)

    def _held_until(self, size: float, speed: float, started_at: float) -> float:
        host = self._host
        return held_until(size, speed, started_at, host.clock(), host.learning.plan.recent, host.settings)
