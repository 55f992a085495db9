"""The signal for an autoscaler. The twin is asked in the background, so a reading never waits for it."""

import asyncio
import logging

from cardlb.learning.demand import Demand, Question
from cardlb_service.config.settings import Scaling
from cardlb_service.pool.learning.runner import Learning
from cardlb_service.pool.learning.tuner import TunerError

log = logging.getLogger("cardlb")


class Scaler:
    def __init__(self, learning: Learning) -> None:
        self._learning = learning
        self.demand = Demand()
        self._targets: Scaling | None = None  # that the twin's answer is for
        self._asking: asyncio.Task[None] | None = None

    def tick(self, now: float, targets: Scaling, max_wait: float, hears_all: bool) -> None:
        """`hears_all` says that the learner's count of jobs follows the present traffic of all replicas."""
        if not (targets.given and hears_all):
            self.demand.forget_rate()
            return
        learning = self._learning
        self.demand.observe(now, learning.jobs, learning.plan)
        if self._asking is not None:
            return
        if self._targets != targets:
            self._targets, self.demand.staffing = targets, None
        if learning.tuner.may_run("staffing") and (question := self.demand.question(now)):
            self._asking = asyncio.create_task(self._ask(question, targets, max_wait))

    def close(self) -> None:
        if self._asking is not None:
            self._asking.cancel()

    async def _ask(self, question: Question, targets: Scaling, max_wait: float) -> None:
        before = self.demand.staffing
        try:
            found = await self._learning.tuner.call("staffing", question, targets.mean, targets.p99, max_wait)
        except TunerError as error:
            log.warning("%s; the number of workers needed rests on its last answer", error)
        else:
            self.demand.adopt(found)
            if not found.reachable and (before is None or before.reachable):
                log.warning("the jobs themselves take too long for the target in [scaling]: raise it")
        self._asking = None
