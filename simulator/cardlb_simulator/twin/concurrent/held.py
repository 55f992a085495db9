"""The held policies: jobs wait in one queue for any backend's slot, or start beyond its slots."""

import math
from collections.abc import Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.capacity.allowances import Member
from cardlb.policies import POLICIES, Holding
from cardlb.rules import LastWorker, Limits, always
from cardlb_simulator.twin.batches import Ints, Jobs, Served
from cardlb_simulator.twin.concurrent.numbered import numbered
from cardlb_simulator.twin.concurrent.overlaps import (
    Overlaps,
    best_overlap,
    count_delays,
    new_overlaps,
    next_free,
)
from cardlb_simulator.twin.concurrent.running import next_end, retire, send, widened
from cardlb_simulator.twin.concurrent.slots import SlotsModel, add_idle, append, least_loaded, unlink
from cardlb_simulator.twin.floor import NOBODY, Floor, Records, admit
from cardlb_simulator.twin.held import hold, unhold
from cardlb_simulator.twin.jit import inlined, kernel

_HOLDINGS = [policy.holding for policy in POLICIES.values() if policy.holding]
_KEYS, _key = numbered(holding.key for holding in _HOLDINGS)
_TESTS, _may_start = numbered(holding.may_start for holding in _HOLDINGS)


class HeldForSlots(SlotsModel):
    def __init__(
        self, holding: Holding, thresholds: Thresholds, members: Sequence[Member],
        hop: float, overrun: float, max_wait: float,
    ) -> None:  # fmt: skip
        super().__init__(thresholds, members, hop, (), overrun)
        totals = widened(self._floor.totals, ["max_wait"], ["turn", "key", "test", "keeps_free"])
        totals["max_wait"] = max_wait
        totals["key"], totals["test"] = _KEYS.index(holding.key), _TESTS.index(holding.may_start)
        # Where all share their time, a small job can start beside another, so no slot is kept for it.
        all_share = all(member.allowance.holds_back for member in members)
        totals["keeps_free"] = holding.may_start is not always and totals["idle"][0] > 1 and not all_share
        jobs = widened(self._floor.jobs, ["started_at"], ["on_spare"])
        self._floor = self._floor._replace(totals=totals, jobs=jobs)
        self._overlaps, self._heap = new_overlaps(members), np.zeros(0, np.int64)

    def _grow(self, capacity: int) -> None:
        super()._grow(capacity)
        self._heap = np.resize(self._heap, capacity)

    def _run(self, jobs: Jobs, until: float) -> None:
        _held(
            self._floor, self._backends, self._overlaps, self._heap, jobs, until, self._limits, self._served
        )


@inlined
def _start(floor: Floor, backends: Records, books: Records, index: int, place: int) -> None:
    job = floor.jobs[place]
    count_delays(floor, backends, books, index)
    job.started_at, job.on_spare = floor.totals[0].now, backends[index].idle == 0
    if job.on_spare:
        books[index].spares_in_use += 1
    else:
        add_idle(floor, backends, index, -1)
    append(floor.jobs, books, index, place)
    send(floor, backends, index, place)


@inlined
def _release(floor: Floor, backends: Records, books: Records, place: int) -> None:
    index = floor.jobs[place].backend
    count_delays(floor, backends, books, index)
    unlink(floor.jobs, books, index, place)
    books[index].spares_in_use -= floor.jobs[place].on_spare
    if backends[index].sent <= backends[index].slots:
        add_idle(floor, backends, index, 1)


@kernel
def _held(
    floor: Floor, backends: Records, overlaps: Overlaps, heap: Ints,
    jobs: Jobs, until: float, limits: Limits, out: Served,
) -> None:  # fmt: skip
    totals, index = floor.totals[0], 0
    arrival = totals.now + jobs.gaps[0] if len(jobs.gaps) else until
    while True:
        waits_by_choice = totals.held and totals.idle
        overdue = floor.jobs[totals.oldest].arrived_at + totals.max_wait if waits_by_choice else math.inf
        place = next_end(floor, backends, min(overdue, arrival))
        if place != NOBODY:
            _release(floor, backends, overlaps.books, place)
            retire(floor, backends, place, out)
        elif overdue < arrival:
            totals.now = overdue
        elif index < len(jobs.gaps):
            totals.now = arrival
            place = admit(floor, jobs, index)
            floor.jobs[place].key = _key(totals.key, (jobs.estimates[index], arrival, limits))
            hold(floor, heap, place)
            index += 1
            arrival = arrival + jobs.gaps[index] if index < len(jobs.gaps) else until
        else:
            return

        while totals.held and (totals.idle or overlaps.weighed):
            is_overdue = floor.jobs[totals.oldest].arrived_at + totals.max_wait <= totals.now
            place = totals.oldest if is_overdue else heap[0]
            size = floor.jobs[place].estimate
            is_last = totals.idle == 1 and totals.keeps_free != 0 and not is_overdue
            wait = next_free(floor, backends, overlaps) if is_last or not totals.idle else 0.0
            chosen = (
                least_loaded(backends) if totals.idle else best_overlap(floor, backends, overlaps, size, wait)
            )
            if chosen == NOBODY:
                break
            last = LastWorker(size / backends[chosen].speed, wait, totals.held)
            if is_last and not _may_start(totals.test, (last, limits)):
                break
            unhold(floor, heap, place)
            _start(floor, backends, overlaps.books, chosen, place)
