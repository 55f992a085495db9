"""All that a pool knows of one task, from its submit's reply until its end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from cardlb_service.config.tasks import TaskRule
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.ticket import Ticket


class Answer(Enum):
    """What a reply to a poll says."""

    RUNNING = "it waits or runs"
    DONE = "it has ended"
    GONE = "it has ended or is unknown, and its time says nothing of its size"
    FORBIDDEN = "the poll's credentials were not accepted"
    UNREACHABLE = "no connection could be made"
    NOTHING = "no reply came, or none that can be read"


class End(NamedTuple):
    started_at: float | None  # None if its time is not known
    ended_at: float
    doubt: float = 0.0  # the length of the span within which it ended
    error: str | None = None  # why it was given up


@dataclass(slots=True, eq=False)
class Task:
    ticket: Ticket
    backend: Backend
    id: bytes
    rule: TaskRule
    credentials: bytes | None = field(default=None, repr=False)  # field lines, for its polls alone
    report: Callable[[End], None] | None = None  # only at the replica that took the submit
    name: str = ""  # among replicas
    asked_here: bool = True  # False while another replica polls for it
    absences: int = 0  # its backend's, when it was submitted
    running_at: float = -math.inf  # when it was last seen not to have ended
    start_doubt: float = 0.0  # as `End.doubt`, for the task before it
    earliest_start: float = math.inf
    first_poll_at: float = math.inf
    polled_at: float = -math.inf
    polling: bool = False
