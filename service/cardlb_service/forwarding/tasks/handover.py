"""Leaves a submit's ticket with its pool, as a task, and has the task recorded when it ends."""

from cardlb_service.config.tasks import TaskRule
from cardlb_service.forwarding.context import Context
from cardlb_service.forwarding.outcome import Outcome, TaskOutcome
from cardlb_service.forwarding.tasks.credentials import credentials_of
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.tasks.task import End, Task
from cardlb_service.pool.ticket import Ticket
from cardlb_service.wire.poll_paths import id_in


def hand_over(context: Context, pool: Pool, ticket: Ticket, rule: TaskRule, submit: Outcome) -> None:
    """The ticket then refers to nothing of its exchange."""
    assert submit.backend and ticket.request and ticket.origin and ticket.task_id

    def report(end: End) -> None:
        # Another replica's times are good only to a call to Redis.
        early = 0.0 if end.started_at is None else max(submit.received_at - end.started_at, 0.0)
        started_at = None if end.started_at is None else max(end.started_at, submit.received_at)
        times = submit._replace(error=end.error, started_at=started_at, ended_at=end.ended_at + early)
        outcome = TaskOutcome(*times)
        outcome.seen_at = context.clock()
        context.outcomes.append(outcome)

    credentials = credentials_of(ticket.request, ticket.origin, pool, submit.backend)
    ticket.request = ticket.shed = ticket.resume = None
    ticket.start = lambda backend, now: None
    task = Task(ticket, submit.backend, id_in(rule.poll, ticket.task_id), rule, credentials, report)
    pool.tasks.accept(task, submit.ended_at)
