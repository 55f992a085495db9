"""Plays tasks through a pool in virtual time, on workers that queue them. No client polls."""

import math

from cardlb_service.config.tasks import TaskRule
from cardlb_service.pool.tasks.task import Answer, Task
from cardlb_service.pool.ticket import Ticket
from tests.service.pool.overload import Player

_RULE, _HOP = TaskRule(poll="/tasks/{id}"), 0.001


class TaskPlayer(Player):
    """`speeds` is by the backends' names."""

    def __init__(self, speeds=None, **settings):
        super().__init__(**settings)
        self._speeds, self._free_at, self._calls, self._wake = speeds or {}, {}, {}, math.inf
        self.pool.chooser.has_tasks = True
        self.agenda = self.pool.tasks.agenda
        self.agenda.poll = lambda task: self._at(self._now + _HOP, self._answer, task)
        self.agenda.wake_at = self._wake_at

    def _wake_at(self, moment):
        if moment < self._wake:
            self._wake = moment
            self._at(max(moment - self._start, self._now) + 1e-6, self._woken, moment)

    def _woken(self, moment):
        if moment == self._wake:
            self._wake = math.inf
            self.agenda.run(self.bench.now)

    def _answer(self, task):
        answer = Answer.DONE if self._calls[task.id].ended <= self._now else Answer.RUNNING
        self.pool.tasks.hear(task, answer, self.bench.now, own=True)

    def _arrive(self, call):
        def start(backend, now):
            name, task_id = backend.hostname, b"%d" % len(self._calls)
            call.started = max(self._free_at.get(name, 0.0), self._now)
            call.ended = self._free_at[name] = call.started + call.seconds / self._speeds.get(name, 1.0)
            self._calls[task_id] = call
            task = Task(ticket, backend, task_id, _RULE)
            self._at(self._now + _HOP, lambda: self.pool.tasks.accept(task, self.bench.now))

        kind = -1 if call.tag is None else 0
        ticket = Ticket(self.pool.sizer.seconds(kind, call.tag), start, kind, call.tag)
        ticket.at_once = ticket.lasts = True
        self.pool.submit(ticket, self.bench.now)


def round_robin_mean(calls, workers=4):
    free_at, total = [0.0] * workers, 0.0
    for number, call in enumerate(calls):
        free_at[number % workers] = max(free_at[number % workers], call.at) + call.seconds
        total += free_at[number % workers] - call.at
    return total / len(calls)
