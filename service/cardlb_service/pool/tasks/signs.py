"""Warns of the signs that a route's `task` does not fit its workers."""

import logging
import math
from collections import Counter

from cardlb_service.pool.tasks.task import Answer, Task

log = logging.getLogger("cardlb")

_ENOUGH_TASKS = 10
_LONG_SECONDS = 30
_WARN_AGAIN_SECONDS = 600


class Signs:
    def __init__(self, pool: str) -> None:
        self._pool = pool
        self._answers: Counter[Answer] = Counter()
        self._warned_at: dict[str, float] = {}

    def heard(self, task: Task, answer: Answer, own: bool, open_tasks: int, now: float) -> None:
        answers = self._answers
        answers[answer] += 1
        if answer is Answer.FORBIDDEN and own and task.credentials is not None:
            self._warn("a worker does not accept the credentials of a task's submit for its poll", now)
        elif answers[Answer.GONE] == answers.total() == _ENOUGH_TASKS:
            self._warn(
                f"the first {_ENOUGH_TASKS} polls all got a 404 or another error: check task.poll", now
            )
        elif (
            answer is Answer.RUNNING
            and not answers[Answer.DONE]
            and open_tasks >= _ENOUGH_TASKS
            and now > task.ticket.arrived_at + _LONG_SECONDS
        ):
            self._warn("no task has been seen to end yet: if some have, check task.done and task.poll", now)

    def timed_out(self, seconds: float, now: float) -> None:
        self._warn(f"a task was not seen to end in {seconds:g} s: check task.done and timeouts.task", now)

    def _warn(self, text: str, now: float) -> None:
        if now >= self._warned_at.get(text, -math.inf) + _WARN_AGAIN_SECONDS:
            self._warned_at[text] = now
            log.warning("in the pool %s, %s", self._pool, text)
