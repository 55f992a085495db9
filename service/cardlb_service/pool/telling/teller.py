"""Logs the changes of learned slots, and suggests `slots` to a pool that lacks it. It works from the tick."""

import logging
import math
from typing import Protocol

from cardlb.learning.concurrency.study import Finding
from cardlb.replica_dispatcher import ReplicaDispatcher
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.backends import Backends
from cardlb_service.pool.learning.runner import Learning
from cardlb_service.pool.redis.sharing import Sharing
from cardlb_service.pool.telling.growth import Growth, Reading
from cardlb_service.pool.telling.words import Words, describe
from cardlb_service.pool.ticket import Ticket

log = logging.getLogger("cardlb")

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 600.0
_MOST_LINES, _MOST_NAMES = 4, 3  # at one time, and in one line
_SUGGEST_AGAIN_SECONDS = 3600.0
_AT_MAX_SLOTS_SECONDS = 3.0


class Subject(Protocol):
    """The pool that is told of."""

    name: str
    settings: PoolSettings
    backends: Backends
    dispatcher: ReplicaDispatcher[Ticket]
    learning: Learning
    shared: Sharing | None


def finding_of(pool: Subject, backend: Backend) -> Finding:
    return pool.learning.plan.findings.get(backend.number) or Finding()


def words_for(pool: Subject, backend: Backend) -> Words:
    return describe(backend, finding_of(pool, backend), pool.dispatcher.acting, pool.dispatcher.thresholds)


def _log_prefix(pool: Subject) -> str:
    return "" if pool.name == DEFAULT_POOL else f"pool {pool.name}: "


class SlotChanges:
    """Each telling doubles the pause before the next, which then has only what differs by that time."""

    def __init__(self, pool: Subject) -> None:
        self._pool = pool
        self._told: dict[Backend, int] = {}
        self._revision = -1
        self._pause, self._paused_until = _FIRST_PAUSE_SECONDS, -math.inf

    def tick(self, now: float) -> None:
        backends = self._pool.backends
        if now < self._paused_until or backends.revision == self._revision:
            return
        self._revision, before = backends.revision, self._told
        self._told = {backend: backend.slots for backend in backends if backend.max_slots}
        changed = [each for each, slots in self._told.items() if slots != before.get(each, each.max_slots)]
        if changed:
            self._tell(changed)
            calm = now > self._paused_until + _LONGEST_PAUSE_SECONDS
            self._pause = _FIRST_PAUSE_SECONDS if calm else min(2 * self._pause, _LONGEST_PAUSE_SECONDS)
            self._paused_until = now + self._pause

    def _tell(self, changed: list[Backend]) -> None:
        alike: dict[tuple[int, Words], list[str]] = {}
        for backend in changed:
            alike.setdefault((backend.slots, words_for(self._pool, backend)), []).append(backend.shown_url)
        groups, prefix = list(alike.items()), _log_prefix(self._pool)
        for (slots, words), urls in groups[:_MOST_LINES]:
            more = f" and {len(urls) - _MOST_NAMES} more" if len(urls) > _MOST_NAMES else ""
            log.info(
                "%sslots = %d for %s%s. %s %s", prefix, slots, ", ".join(urls[:_MOST_NAMES]), more, *words
            )
        if untold := sum(len(urls) for _, urls in groups[_MOST_LINES:]):
            log.info("%sthe slots of %d more backend(s) have changed: see cardlb status", prefix, untold)


class Suggestion:
    """`text` is None unless jobs wait for a limit that the user may not have meant.

    That is the one slot of a pool whose queue only grows, or the `max_slots` of backends that show no limit.
    """

    def __init__(self, pool: Subject) -> None:
        self._pool, self._growth = pool, Growth()
        self._settings: PoolSettings | None = None
        self._applies = self._was_shared = False
        self._log_at = -math.inf
        self._left_jobs, self._left_work = 0, 0.0
        self._at_max_slots_since, self._wants_more_slots = math.inf, False

    def left_waiting(self, size: float) -> None:
        """Such a job still counts as waiting, or clients' time-outs would hide a queue that grows."""
        self._left_jobs += 1
        self._left_work += size

    @property
    def text(self) -> str | None:
        if self._wants_more_slots:
            most = self._pool.settings.max_slots
            return (
                f"Jobs are waiting because each backend has {most:,} at once (max_slots), "
                "and none has shown a limit of its own. If the backends can take more, raise max_slots."
            )
        if not self._growth.only_grows:
            return None
        mend = (
            'slots = "auto" or a number' if self._pool.dispatcher.policy.follows_load else "slots to a number"
        )
        return (
            "The queue keeps growing, and each backend gets one job at a time, since slots is not set. "
            f"If the backends can run several jobs at once, set {mend}. If not, more backends are needed."
        )

    def tick(self, now: float) -> None:
        self._watch_growth(now)
        self._watch_max_slots(now)
        if now >= self._log_at and (text := self.text):
            self._log_at = now + _SUGGEST_AGAIN_SECONDS
            log.warning("%s%s", _log_prefix(self._pool), text)

    def _watch_max_slots(self, now: float) -> None:
        pool, usable = self._pool, self._pool.backends.usable
        binds = bool(pool.dispatcher.waiting and usable) and all(
            each.slots == each.max_slots and not finding_of(pool, each).at_most.slowdown for each in usable
        )
        self._at_max_slots_since = min(self._at_max_slots_since, now) if binds else math.inf
        self._wants_more_slots = now >= self._at_max_slots_since + _AT_MAX_SLOTS_SECONDS

    def _watch_growth(self, now: float) -> None:
        pool, settings = self._pool, self._pool.settings
        if settings is not self._settings:
            is_set = "slots" in settings.model_fields_set or any(spec.slots for spec in settings.backends)
            self._settings, self._applies = settings, settings.queue == "proxy" and not is_set
        shared = pool.shared if pool.shared and not pool.shared.trouble else None
        if not (self._applies and pool.dispatcher.workers) or self._was_shared != bool(shared):
            self._was_shared = bool(shared)  # the counts of one replica and of all cannot be compared
            self._growth.forget()
            return
        self._growth.observe(now, self._read(shared))

    def _read(self, shared: Sharing | None) -> Reading:
        dispatcher = self._pool.dispatcher
        outstanding, running = dispatcher.outstanding, dispatcher.outstanding - dispatcher.waiting
        if shared:
            outstanding, running = shared.outstanding, shared.running
        ended = self._pool.learning.jobs - outstanding  # a replica's learner hears of every replica's jobs
        busy_share = min(running / len(dispatcher.workers), 1.0)
        if outstanding <= running:
            self._left_jobs, self._left_work = 0, 0.0
        return Reading(
            ended,
            outstanding - running + self._left_jobs,
            dispatcher.waiting_size + self._left_work,
            busy_share,
        )
