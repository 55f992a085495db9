"""The workers that may be given jobs, shown to a rule in fixed order or by rank."""

import math
from bisect import insort
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cardlb.capacity.ranking import Ranking
from cardlb.capacity.slots import FreeSlots, share_backends
from cardlb.ledger import Worker
from cardlb.policies import Policy
from cardlb.rules import Arrival, Limits, Pool, Rule

_MOST_TO_SORT = 32  # workers; past this a Ranking costs less


class _Column:
    """A column that works out only the entries that the rule reads."""

    def __init__(self, entry: Callable[[int], float], length: int) -> None:
        self._entry, self._length = entry, length

    def __getitem__(self, position: int) -> float:
        return self._entry(position)

    def __len__(self) -> int:
        return self._length


class Roster:
    """Idle workers rank first: the fastest, then the longest idle, which spreads a light load.

    Busy ones are sorted only if the rule looks past the idle ones, and in a large pool are kept in order.
    Where backends have several slots, the idle ones are `FreeSlots`.
    """

    def __init__(self, workers: Sequence[Worker], idle_before: Iterable[Worker] = ()) -> None:
        self.workers = list(workers)
        self._members = set(workers)
        self.is_large = len(workers) > _MOST_TO_SORT
        free = (w for w in dict.fromkeys([*idle_before, *workers]) if w in self and w.running is None)
        self._idle = sorted(free, key=_slowness)
        self._slots = FreeSlots(workers, self._idle) if share_backends(workers) else None
        self.idle = self._idle if self._slots is None else self._slots
        self._now = self._overrun = 0.0
        self._ranked = False
        self._by_owner: dict[Any, list[Worker]] | None = None
        self._busy: list[Worker] | None = None
        self._ranking: Ranking | None = None  # made when it is first needed
        self._chosen = 0  # the position that a rule last gave
        self._pool = Pool(
            _Column(lambda position: self._at(position).work(self._now, self._overrun), len(workers)),
            _Column(lambda position: self._at(position).jobs, len(workers)),
            _Column(lambda position: self._at(position).speed, len(workers)),
        )

    def __contains__(self, worker: Worker) -> bool:
        return worker in self._members

    @property
    def has_slots_to_spare(self) -> bool:
        """Then no job waits in a line. The last free slot is left to the rule, to keep for small jobs."""
        return self._slots is not None and len(self._slots) > 1

    def owned_by(self, owner: Any) -> Sequence[Worker]:
        if self._by_owner is None:
            self._by_owner = {}
            for worker in self.workers:
                self._by_owner.setdefault(worker.owner, []).append(worker)
        return self._by_owner.get(owner, ())

    def mark_busy(self, worker: Worker) -> None:
        if self._slots is None and self._chosen < len(self._idle) and self._idle[self._chosen] is worker:
            del self._idle[self._chosen]
        elif worker in self._members:
            self.idle.remove(worker)

    def touch(self, worker: Worker) -> None:
        """Call this whenever its jobs change."""
        if self._ranking is not None and worker in self._members:
            self._ranking.changed[worker] = None

    def next_free(self, now: float, overrun: float) -> float:
        """The least work of a busy worker."""
        if self.is_large:
            return self._busy_ranking().least_work(now, overrun)
        busy = (worker for worker in self.workers if worker.running is not None)
        return min((worker.work(now, overrun) for worker in busy), default=math.inf)

    def mark_idle(self, worker: Worker) -> None:
        if worker not in self._members:
            return
        if self._slots is None and self._idle and self._idle[-1].speed < worker.speed:
            insort(self._idle, worker, key=_slowness)
        else:
            self.idle.append(worker)

    def choose(self, policy: Policy, job: Arrival, limits: Limits, now: float, overrun: float) -> Worker:
        if self._slots and policy.follows_load and (self.has_slots_to_spare or not policy.ranked):
            return self._slots[0]
        self._now, self._overrun, self._ranked, self._busy = now, overrun, policy.ranked, None
        self._chosen = policy.rule(job, self._pool, limits)
        return self._at(self._chosen)

    def idle_choices(
        self, rule: Rule, jobs: Iterable[Arrival], limits: Limits, now: float, overrun: float
    ) -> Iterator[Worker | None]:
        """None where it is a busy worker. Ranks are worked out once: nothing may be charged in between."""
        self._now, self._overrun, self._ranked, self._busy = now, overrun, True, None
        for job in jobs:
            self._chosen = 0 if self.has_slots_to_spare else rule(job, self._pool, limits)
            yield self.idle[self._chosen] if self._chosen < len(self.idle) else None

    def _at(self, position: int) -> Worker:
        if not self._ranked:
            return self.workers[position]
        if position < len(self.idle):
            return self.idle[position]
        if self.is_large:
            return self._busy_ranking().at(position - len(self.idle), self._now, self._overrun)
        if self._busy is None:
            now, overrun = self._now, self._overrun
            self._busy = [worker for worker in self.workers if worker.running is not None]
            self._busy.sort(key=lambda worker: worker.work(now, overrun))
        return self._busy[position - len(self.idle)]

    def _busy_ranking(self) -> Ranking:
        if self._ranking is None:
            self._ranking = Ranking(self.workers)
        return self._ranking


def _slowness(worker: Worker) -> float:
    return -worker.speed
