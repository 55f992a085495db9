"""Requests that must have their backend named at once, and so cannot wait in the ledger for a first one."""

from collections.abc import Callable

_MOST_A_TICK = 200  # they take no slot, and a worker that has just started should not get thousands at once


class NoneUsable(Exception):
    """The pool has no backend to name."""


class Standby(dict[Callable[[], None], None]):
    """Their callbacks, oldest first."""

    def wake(self) -> None:
        for resume in list(self)[:_MOST_A_TICK]:
            if resume in self:
                del self[resume]
                resume()
