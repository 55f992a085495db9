"""Requests that must have their backend named at once, and so cannot wait in the ledger for it."""

from collections.abc import Callable
from typing import NamedTuple

from cardlb_service.wire.refusal import Refusal

_MOST_A_TICK = 200  # they take no slot, and a worker that has just started should not get thousands at once

Obstacle = Callable[[], str | None]


class NoneUsable(Exception):
    """The pool has no backend to name. If only one would do, `obstacle` says why it cannot, until it can."""

    def __init__(self, obstacle: Obstacle | None = None) -> None:
        self.obstacle = obstacle


class Waiter(NamedTuple):
    obstacle: Obstacle | None
    refuse: Callable[[Refusal], None]
    since: float


class Standby(dict[Callable[[], None], Waiter]):
    """By the callback that resumes each, oldest first."""

    def tick(self, now: float, any_usable: bool, patience: float) -> None:
        """Resume those that can go on, and refuse those that have waited too long for their one backend."""
        room = _MOST_A_TICK
        for resume, (obstacle, refuse, since) in list(self.items()):
            if resume not in self:
                continue
            if obstacle and (reason := obstacle()):
                if since + patience <= now:
                    detail = f"the backend that holds this request's key was not ready for {patience:g} s"
                    refuse(Refusal(503, "no_backend", f"{detail} (timeouts.no_backend): {reason}"))
            elif room and (obstacle or any_usable):
                room -= 1
                del self[resume]
                resume()
