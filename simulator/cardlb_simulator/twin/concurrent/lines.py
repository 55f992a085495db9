"""The policies that assign on arrival, with a line for each slot. It mirrors `cardlb.lines` in arrays."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardlb import Thresholds
from cardlb.capacity.allowances import Member
from cardlb.distributions import Floats
from cardlb.ledger import is_rough
from cardlb.policies import POLICIES, Policy
from cardlb.rules import Arrival, Limits, Pool
from cardlb_simulator.backends import is_ordinary, slot_owners
from cardlb_simulator.twin.batches import Ints, Jobs, Served
from cardlb_simulator.twin.concurrent.numbered import numbered
from cardlb_simulator.twin.concurrent.running import next_end, retire, send, widened
from cardlb_simulator.twin.concurrent.slots import SlotsModel, add_idle, append, least_loaded, unlink
from cardlb_simulator.twin.floor import NOBODY, Floor, Records, admit, rank_key
from cardlb_simulator.twin.jit import inlined, kernel
from cardlb_simulator.twin.lines import line_urgency, most_urgent, next_stranding, rank_workers

_RULES, _choose = numbered(policy.rule for policy in POLICIES.values() if not policy.holding)


class _Manner(NamedTuple):
    rule: int
    ranked: bool
    reads_work: bool
    by_backend: (
        bool  # while slots are to spare, the least loaded backend is chosen, and the rule is not asked
    )
    send_at_once: bool


class SlotLines(SlotsModel):
    def __init__(
        self, policy: Policy, thresholds: Thresholds, members: Sequence[Member],
        hop: float, overrun: float, send_at_once: bool,
    ) -> None:  # fmt: skip
        owners = slot_owners(members)
        super().__init__(thresholds, members, hop, [members[owner].speed for owner in owners], overrun)
        slots = widened(self._floor.workers, integers=["backend", "next_slot"])
        self._backends = widened(self._backends, integers=["first_slot"])
        slots["backend"], first_slots = owners, self._backends["first_slot"]
        first_slots[:] = NOBODY
        for slot, owner in enumerate(owners):
            slots["next_slot"][slot], first_slots[owner] = first_slots[owner], slot
        self._floor = self._floor._replace(workers=slots, jobs=widened(self._floor.jobs, integers=["slot"]))
        by_backend = policy.follows_load and 1 < len(members) < len(owners)
        self._manner = _Manner(
            _RULES.index(policy.rule), policy.ranked, not is_ordinary(policy), by_backend, send_at_once
        )
        self._order = np.arange(len(owners))
        counts = np.zeros(len(owners)) if policy.ranked else self._floor.counts
        self._columns = np.zeros(len(owners)), counts, slots["speed"].copy()

    def _run(self, jobs: Jobs, until: float) -> None:
        _lines(
            self._floor, self._backends, self._manner, jobs, until,
            self._order, *self._columns, self._limits, self._served,
        )  # fmt: skip


@inlined
def _first_idle(floor: Floor, backends: Records, ranked: bool) -> int:
    """The least loaded backend's slot that has been idle for longest. To a ranked rule any is the same."""
    best, slot = NOBODY, backends[least_loaded(backends)].first_slot
    while slot != NOBODY:
        worker = floor.workers[slot]
        if worker.running == NOBODY and (best == NOBODY or worker.idle_key < floor.workers[best].idle_key):
            best = slot
            if ranked:
                break
        slot = worker.next_slot
    return best


@inlined
def _join_line(floor: Floor, slot: int, place: int) -> None:
    floor.jobs[place].slot = slot
    append(floor.jobs, floor.workers, slot, place)
    floor.workers[slot].waiting_size += floor.jobs[place].estimate
    floor.counts[slot] += 1
    floor.totals[0].held += 1


@inlined
def _leave_line(floor: Floor, place: int) -> None:
    slot = floor.jobs[place].slot
    worker = floor.workers[slot]
    unlink(floor.jobs, floor.workers, slot, place)
    left = worker.waiting_size - floor.jobs[place].estimate
    worker.waiting_size = max(left, 0.0) if worker.first != NOBODY else 0.0
    floor.counts[slot] -= 1
    floor.totals[0].held -= 1


@inlined
def _start_first(floor: Floor, backends: Records, line: int, slot: int, is_sent: bool) -> None:
    """Start the first job of a line on that slot, or on another."""
    place, worker = floor.workers[line].first, floor.workers[slot]
    _leave_line(floor, place)
    worker.running, worker.started_at, floor.jobs[place].slot = place, floor.totals[0].now, slot
    floor.counts[slot] += 1
    if not is_sent:
        send(floor, backends, worker.backend, place)


@inlined
def _release(floor: Floor, backends: Records, manner: _Manner, place: int) -> None:
    slot = floor.jobs[place].slot
    worker = floor.workers[slot]
    if worker.running != place:  # it was sent at once, and has overtaken the jobs before it
        _leave_line(floor, place)
        return
    worker.running, worker.idle_key = NOBODY, floor.totals[0].finished
    floor.counts[slot] -= 1
    if worker.first == NOBODY:
        add_idle(floor, backends, worker.backend, 1)
    else:
        line = most_urgent(floor) if manner.ranked and not manner.send_at_once else slot
        _start_first(floor, backends, line, slot, manner.send_at_once)


@kernel
def _lines(
    floor: Floor, backends: Records, manner: _Manner, jobs: Jobs, until: float,
    order: Ints, work: Floats, counts: Floats, speeds: Floats, limits: Limits, out: Served,
) -> None:  # fmt: skip
    totals, pool, index = floor.totals[0], Pool(work, counts, speeds), 0
    strands = manner.ranked and not manner.send_at_once
    arrival = totals.now + jobs.gaps[0] if len(jobs.gaps) else until
    while True:
        stranding = next_stranding(floor) if strands and totals.held and totals.idle else math.inf
        place = next_end(floor, backends, min(stranding, arrival))
        if place != NOBODY:
            _release(floor, backends, manner, place)
            retire(floor, backends, place, out)
        elif stranding < arrival:
            totals.now = stranding
        elif index < len(jobs.gaps):
            totals.now = arrival
            if manner.by_backend and totals.idle > int(manner.ranked):  # the last is left to a ranked rule
                slot = _first_idle(floor, backends, manner.ranked)
            else:
                if manner.ranked:
                    rank_workers(floor, order, work, counts, speeds)
                elif manner.reads_work:
                    for slot in range(len(order)):
                        work[slot] = max(rank_key(floor, slot), 0.0)
                job = Arrival(jobs.estimates[index], jobs.draws[index], totals.arrived)
                slot = int(order[_choose(manner.rule, (job, pool, limits))])
            place, worker = admit(floor, jobs, index), floor.workers[slot]
            _join_line(floor, slot, place)
            index += 1
            arrival = arrival + jobs.gaps[index] if index < len(jobs.gaps) else until
            if manner.send_at_once:
                send(floor, backends, worker.backend, place)
            if worker.running == NOBODY:
                add_idle(floor, backends, worker.backend, -1)
                _start_first(floor, backends, slot, slot, manner.send_at_once)
                continue
        else:
            return

        while totals.held and totals.idle and not manner.send_at_once:
            line, slot, most = most_urgent(floor) if strands else NOBODY, NOBODY, -1.0
            to_spare = manner.by_backend and totals.idle > 1
            if line == NOBODY and (to_spare or (strands and is_rough(totals.overrun))):
                if not to_spare:
                    rank_workers(floor, order, work, counts, speeds)
                for other in range(len(order)):
                    if floor.workers[other].first == NOBODY or line_urgency(floor, other) <= most:
                        continue
                    first = floor.jobs[floor.workers[other].first]
                    job = Arrival(first.estimate, first.draw, first.number)
                    rank = 0 if to_spare else _choose(manner.rule, (job, pool, limits))
                    if rank < totals.idle:
                        line, most = other, line_urgency(floor, other)
                        slot = int(order[rank]) if rank else NOBODY
            if line == NOBODY:
                break
            slot = _first_idle(floor, backends, manner.ranked) if slot == NOBODY else slot
            add_idle(floor, backends, floor.workers[slot].backend, -1)
            _start_first(floor, backends, line, slot, manner.send_at_once)
