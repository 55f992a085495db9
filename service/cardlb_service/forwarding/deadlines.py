"""The time-outs that a request can be under, and the answer that each gives."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from cardlb_service.config.settings import Timeouts
from cardlb_service.wire.refusal import Refusal


class Timeout(NamedTuple):
    name: str
    setting: str
    status: int
    meaning: str


BODY = Timeout("body", "body", 408, "the request body came too slowly")
DISK = Timeout("disk", "body", 503, "the disk did not take the request body")
QUEUE = Timeout("queue", "queue", 503, "no worker was free")
SEND = Timeout("send", "send", 408, "the client read the reply too slowly")
REPLY = Timeout("reply", "reply", 504, "the backend sent nothing")
ABANDONED = Timeout("abandoned", "abandoned", 408, "the reply went on after its client had left")


def earliest(running: Iterable[tuple[Timeout, float]], timeouts: Timeouts) -> tuple[float, Refusal]:
    """Of time-outs and the moments that they count from: when the first ends, and the answer then."""
    ends = ((since + getattr(timeouts, timeout.setting), timeout) for timeout, since in running)
    deadline, (name, setting, status, meaning) = min(ends, default=(math.inf, REPLY))
    detail = f"{meaning} for {getattr(timeouts, setting):g} s (timeouts.{setting})"
    return deadline, Refusal(status, f"{name}_timeout", detail)
