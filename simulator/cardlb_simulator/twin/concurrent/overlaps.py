"""Held jobs that start beyond a backend's slots. It mirrors `cardlb.capacity.overlaps` in arrays.

A test holds the two to identical decisions. The rules themselves are the proxy's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardlb.capacity.allowances import Member
from cardlb.capacity.overlap_rules import Overlap, fits_beside, goes_ahead, has_long_queue, is_under_its_share
from cardlb.capacity.overlaps import MOST_TO_WEIGH
from cardlb.concurrency import slowed_by
from cardlb.distributions import Floats
from cardlb.ledger import work_left
from cardlb_simulator.twin.batches import Ints
from cardlb_simulator.twin.concurrent.running import widened
from cardlb_simulator.twin.floor import NOBODY, Floor, Records
from cardlb_simulator.twin.jit import inlined

_BESIDE, _FAIR_SHARE = int(Overlap.BESIDE), int(Overlap.FAIR_SHARE)


class Overlaps(NamedTuple):
    books: Records  # the ledger of each backend: its jobs in the order of sending, its spares and its rule
    turns: Ints  # the backends that have a rule
    weighed: int  # how many of them for one job
    is_large: bool  # the pool makes do with the next end of a job in a slot
    capacity: float
    shortest: Floats  # room to sort one backend's jobs


def new_overlaps(members: Sequence[Member]) -> Overlaps:
    books = widened(
        np.zeros(len(members), [("capacity", "f8")]),
        ["slowdown", "hop", "counted_until"],
        ["at_once", "cores", "overlap", "spares", "spares_in_use", "first", "last"],
    )
    allowances = [member.allowance for member in members]
    books[["at_once", "cores", "slowdown"]] = [tuple(each.concurrency) for each in allowances]
    books["overlap"], books["first"] = [each.overlap for each in allowances], NOBODY
    books["hop"] = [each.hop for each in allowances]
    books["spares"] = [each.most - each.slots for each in allowances]
    books["capacity"] = [
        speed * (its.concurrency.throughput(its.slots) if its.most > its.slots else its.slots)
        for _, its, speed, _ in members
    ]
    turns = np.flatnonzero(books["overlap"])
    to_weigh = sum(1 if each.most > each.slots else each.slots for each in allowances)
    return Overlaps(
        books,
        turns,
        min(len(turns), MOST_TO_WEIGH),
        to_weigh > MOST_TO_WEIGH,
        float(books["capacity"].sum()),
        np.zeros(max(each.most for each in allowances) + 1),
    )


@inlined
def count_delays(floor: Floor, backends: Records, books: Records, index: int) -> None:
    """The ledger takes a job's age for its progress, so the time that it lost to others is taken off."""
    book, now = books[index], floor.totals[0].now
    elapsed, book.counted_until = now - book.counted_until, now
    if elapsed > 0 and book.spares:
        running = min(backends[index].sent, book.at_once)
        lost, place = 1 - 1 / slowed_by(running, book.cores, book.slowdown), book.first
        while place != NOBODY:
            floor.jobs[place].started_at += elapsed * lost if running > 0 else elapsed
            place, running = floor.jobs[place].next, running - 1


@inlined
def next_free(floor: Floor, backends: Records, overlaps: Overlaps) -> float:
    """Seconds until a slot is likely free: on some backend, all its excess jobs and one more have ended."""
    soonest, shortest = math.inf, overlaps.shortest
    for index in range(len(backends)):
        backend, ends, kept = backends[index], 1, 0
        if not overlaps.is_large:
            count_delays(floor, backends, overlaps.books, index)
            ends += max(backend.sent - backend.slots, 0)
        place = overlaps.books[index].first
        while place != NOBODY:
            if not (overlaps.is_large and floor.jobs[place].on_spare):
                left, hole = _left(floor, place, backend.speed), kept
                while hole and shortest[hole - 1] > left:
                    shortest[hole] = shortest[hole - 1]
                    hole -= 1
                shortest[hole], kept = left, min(kept + 1, ends)
            place = floor.jobs[place].next
        seconds = 0.0 if kept else math.inf
        for rank in range(kept):
            seconds += shortest[rank]
        soonest = min(soonest, seconds)
    return soonest


@inlined
def best_overlap(floor: Floor, backends: Records, overlaps: Overlaps, size: float, wait: float) -> int:
    """The backend on which a job that has no slot had better start now, or NOBODY."""
    totals, best, least_cost = floor.totals[0], NOBODY, math.inf
    for _ in range(overlaps.weighed):
        index = overlaps.turns[totals.turn]
        totals.turn = (totals.turn + 1) % len(overlaps.turns)
        backend, book = backends[index], overlaps.books[index]
        if book.spares_in_use == book.spares:
            continue
        count_delays(floor, backends, overlaps.books, index)
        seconds, cost, least_left, place = size / backend.speed, 0.0, math.inf, book.first
        while place != NOBODY:
            left = _left(floor, place, backend.speed)
            cost, least_left, place = cost + min(seconds, left), min(least_left, left), floor.jobs[place].next
        if book.overlap == _FAIR_SHARE:
            all_jobs = totals.arrived - totals.finished
            fits = is_under_its_share(backend.sent, book.capacity, all_jobs, overlaps.capacity)
            cost = seconds * backend.sent / book.capacity
        else:
            shares = book.overlap == _BESIDE and backend.sent < book.at_once
            its_queue = totals.held * (book.capacity / overlaps.capacity)
            fits = shares and (
                fits_beside(cost, book.cores, book.slowdown, wait)
                or has_long_queue(backend.sent, book.slowdown, its_queue)
            )
            if not fits and backend.sent == backend.slots:
                fits, cost = goes_ahead(least_left, book.hop, wait, totals.held), least_left
        if fits and cost < least_cost:
            best, least_cost = index, cost
    return best


@inlined
def _left(floor: Floor, place: int, speed: float) -> float:
    totals, job = floor.totals[0], floor.jobs[place]
    return work_left(job.estimate / speed, totals.now - job.started_at, totals.overrun)
