"""The workers that may be given jobs, shown to a rule in fixed order or by rank."""

from bisect import insort
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from cardlb.ledger import Worker
from cardlb.rules import Arrival, Limits, Pool, Rule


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

    Busy ones are sorted only if the rule looks past the idle ones, so most choices take constant time.
    """

    def __init__(self, workers: Sequence[Worker], idle_before: Sequence[Worker] = ()) -> None:
        self.workers = list(workers)
        self._members = set(workers)
        free = (w for w in dict.fromkeys([*idle_before, *workers]) if w in self and w.running is None)
        self.idle = sorted(free, key=_slowness)
        self._now = self._overrun = 0.0
        self._ranked = False
        self._by_owner: dict[Any, list[Worker]] | None = None
        self._busy: list[Worker] | None = None
        self._pool = Pool(
            _Column(lambda position: self._at(position).work(self._now, self._overrun), len(workers)),
            _Column(lambda position: self._at(position).jobs, len(workers)),
            _Column(lambda position: self._at(position).speed, len(workers)),
        )

    def __contains__(self, worker: Worker) -> bool:
        return worker in self._members

    def owned_by(self, owner: Any) -> Sequence[Worker]:
        if self._by_owner is None:
            self._by_owner = {}
            for worker in self.workers:
                self._by_owner.setdefault(worker.owner, []).append(worker)
        return self._by_owner.get(owner, ())

    def mark_busy(self, worker: Worker) -> None:
        if worker in self._members:
            self.idle.remove(worker)

    def mark_idle(self, worker: Worker) -> None:
        if worker not in self._members:
            return
        if self.idle and self.idle[-1].speed < worker.speed:
            insort(self.idle, worker, key=_slowness)
        else:
            self.idle.append(worker)

    def choose(
        self, rule: Rule, ranked: bool, job: Arrival, limits: Limits, now: float, overrun: float
    ) -> Worker:
        self._now, self._overrun, self._ranked, self._busy = now, overrun, ranked, None
        return self._at(rule(job, self._pool, limits))

    def choose_for_each(
        self, rule: Rule, jobs: Iterable[Arrival], limits: Limits, now: float, overrun: float
    ) -> Iterator[Worker]:
        """By rank, which is worked out once: nothing may be charged in between."""
        self._now, self._overrun, self._ranked, self._busy = now, overrun, True, None
        return (self._at(rule(job, self._pool, limits)) for job in jobs)

    def _at(self, position: int) -> Worker:
        if not self._ranked:
            return self.workers[position]
        if position < len(self.idle):
            return self.idle[position]
        if self._busy is None:
            now, overrun = self._now, self._overrun
            self._busy = [worker for worker in self.workers if worker.running is not None]
            self._busy.sort(key=lambda worker: worker.work(now, overrun))
        return self._busy[position - len(self.idle)]


def _slowness(worker: Worker) -> float:
    return -worker.speed
