"""The proxy's count of each backend's free slots. It mirrors `cardlb.capacity.slots` in arrays."""

from collections.abc import Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.capacity.allowances import Member
from cardlb_simulator.twin.concurrent.running import BackendsModel, widened
from cardlb_simulator.twin.floor import NOBODY, Floor, Records
from cardlb_simulator.twin.jit import inlined


class SlotsModel(BackendsModel):
    def __init__(
        self, thresholds: Thresholds, members: Sequence[Member], hop: float,
        worker_speeds: Sequence[float], overrun: float,
    ) -> None:  # fmt: skip
        super().__init__(thresholds, members, hop, worker_speeds, overrun)
        self._backends = backends = widened(self._backends, integers=["slots", "idle", "changed"])
        backends["slots"] = backends["idle"] = [member.allowance.slots for member in members]
        backends["changed"] = np.arange(-len(members), 0)
        totals = widened(self._floor.totals, integers=["idle", "changes"])
        totals["idle"] = backends["idle"].sum()
        self._floor = self._floor._replace(totals=totals)


@inlined
def add_idle(floor: Floor, backends: Records, index: int, count: int) -> None:
    """A slot of this backend has come free, or with a `count` of -1 has been taken."""
    totals, backend = floor.totals[0], backends[index]
    backend.idle += count
    backend.changed = totals.changes
    totals.idle += count
    totals.changes += 1


@inlined
def least_loaded(backends: Records) -> int:
    """Of those with an idle slot."""
    best, lowest = NOBODY, (0.0, 0.0, 0)
    for index in range(len(backends)):
        backend = backends[index]
        if backend.idle:
            load = (backend.slots - backend.idle) / (backend.slots * backend.speed)
            rank = load, -backend.speed, backend.changed
            if best == NOBODY or rank < lowest:
                best, lowest = index, rank
    return best


@inlined
def append(jobs: Records, lists: Records, index: int, place: int) -> None:
    """Each record of `lists` has a `first` and a `last` job, and they are chained both ways."""
    owner, job = lists[index], jobs[place]
    job.next = NOBODY
    if owner.first == NOBODY:
        owner.first, job.previous = place, NOBODY
    else:
        jobs[owner.last].next, job.previous = place, owner.last
    owner.last = place


@inlined
def unlink(jobs: Records, lists: Records, index: int, place: int) -> None:
    before, after = jobs[place].previous, jobs[place].next
    if before == NOBODY:
        lists[index].first = after
    else:
        jobs[before].next = after
    if after == NOBODY:
        lists[index].last = before
    else:
        jobs[after].previous = before
