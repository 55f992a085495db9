"""Checks that Redis still has the keys that this replica knows, by stating them again.

Each interval a few keys take their turn. If one of them had to be corrected, or Redis says that it has lost
its table, all are stated, the last used first.
"""

import math
from collections.abc import Callable
from functools import partial

from cardlb_service.pool.redis.keys import Answered, Home, Statement
from cardlb_service.pool.redis.sharing import Sharing
from cardlb_service.routing.bindings import Bindings

_INTERVAL_SECONDS = 1.0
_KEYS_AN_INTERVAL = 50
_KEYS_A_CALL = 400  # which leaves room for the requests' own asks


class KeyChecks:
    """`restate` tells Redis one key's binding, and calls back with the answer."""

    def __init__(self, sharing: Sharing, bound: Bindings, restate: Callable[[bytes, Answered], None]) -> None:
        self._sharing, self._keys, self._bound, self._restate = sharing, sharing.keys, bound, restate
        self._due: dict[bytes, None] = {}  # to be stated without a pause, from the end
        self._rotation: list[bytes] = []  # those that have yet to take their turn
        self._generation = ""
        self._check_at = -math.inf
        self._unanswered = self._corrections = 0
        self._stating_all = False  # since the last review, which limits that to once an interval
        self._failed = False

    def check_all(self) -> None:
        self._due, self._stating_all, self._failed = dict.fromkeys(self._bound), True, False
        self._generation = self._keys.generation
        self._send_due()

    def unconfirmed(self, key: bytes) -> None:
        """A call that told Redis of it got no answer."""
        self._due.pop(key, None)
        self._due[key] = None

    def corrected(self) -> None:
        """Redis lacked a key that it should have had, or had it wrong."""
        self._corrections += 1

    def tick(self, now: float, needs_clock: bool) -> None:
        """With `needs_clock`, Redis is called even if there is no key, so that its time is known."""
        if self._unanswered or self._sharing.trouble:
            return
        if now >= self._check_at:
            self._check_at, self._failed = now + _INTERVAL_SECONDS, False
            if not self._due:
                self._review()
                self._take_turns()
            if needs_clock and not self._bound:
                self._keys.ask(Statement(b""), lambda home: None)
        if self._generation != self._keys.generation and not self._stating_all:
            self.check_all()
        self._send_due()

    def _review(self) -> None:
        """Report the corrections since the last time. Where a few keys were wrong, others may be."""
        corrections, stated_all = self._corrections, self._stating_all
        self._corrections, self._stating_all = 0, False
        if corrections:
            self._sharing.repaired("keys", f"{corrections} were missing or wrong, and have been stated again")
            if not stated_all:
                self.check_all()

    def _take_turns(self) -> None:
        self._rotation = self._rotation or list(self._bound)
        self._due |= dict.fromkeys(self._rotation[-_KEYS_AN_INTERVAL:])
        del self._rotation[-_KEYS_AN_INTERVAL:]

    def _send_due(self) -> None:
        if self._unanswered or self._failed or self._keys.closing or self._sharing.trouble:
            return
        while self._due and self._unanswered < _KEYS_A_CALL:
            key, _ = self._due.popitem()
            if key in self._bound:
                self._unanswered += 1
                self._restate(key, partial(self._answered, key))

    def _answered(self, key: bytes, home: Home | None) -> None:
        self._unanswered -= 1
        if home is None:
            self._failed = True  # the next try waits for the next interval
            self.unconfirmed(key)
        self._send_due()
