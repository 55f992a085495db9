"""The time-outs that a request can be under, and the answer that each gives."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from cardlb_service.config.settings import Timeouts
from cardlb_service.pool.pool import Pool
from cardlb_service.wire.refusal import Refusal


class Timeout(NamedTuple):
    cause: str
    setting: str
    status: int
    meaning: str


BODY = Timeout("body_timeout", "body", 408, "the request body came too slowly")
DISK = Timeout("disk_timeout", "body", 503, "the disk did not take the request body")
QUEUE = Timeout("queue_timeout", "queue", 503, "no worker was free")
NO_BACKEND = Timeout("no_backend", "no_backend", 503, "no backend was ready")
SEND = Timeout("send_timeout", "send", 408, "the client read the reply too slowly")
REPLY = Timeout("reply_timeout", "reply", 504, "the backend sent nothing")
ABANDONED = Timeout("abandoned_timeout", "abandoned", 408, "the reply went on after its client had left")
TOO_LATE = Timeout("too_late", "", 503, "its deadline passed before it could start")


def earliest(running: Iterable[tuple[Timeout, float]], timeouts: Timeouts) -> tuple[float, Timeout]:
    """Of time-outs and the moments that they count from: when the first ends, and which it is."""
    ends = ((since + getattr(timeouts, timeout.setting), timeout) for timeout, since in running)
    return min(ends, default=(math.inf, REPLY))


def answer(timeout: Timeout, pool: Pool) -> Refusal:
    if timeout is TOO_LATE:
        return Refusal(timeout.status, timeout.cause, timeout.meaning)
    seconds = getattr(pool.settings.timeouts, timeout.setting)
    detail = f"{timeout.meaning} for {seconds:g} s (timeouts.{timeout.setting})"
    if timeout is NO_BACKEND:
        detail += f": {pool.backends.why_none()}"
    return Refusal(timeout.status, timeout.cause, detail)
