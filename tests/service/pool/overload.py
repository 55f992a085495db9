"""Plays traffic through a pool in virtual time: tenants, deadlines and clients that leave."""

import asyncio
import heapq
import itertools
import math
import random
from dataclasses import dataclass

from cardlb_service.pool.ticket import Ticket
from cardlb_service.wire.refusal import Refusal
from tests.service.pool.bench import Bench

MEAN = 0.1
_TICK, _LEARN_EVERY = 0.05, 10


@dataclass(eq=False)
class Call:
    at: float
    seconds: float
    tag: float | None = None
    tenant: bytes | None = None
    weight: float = 1.0
    priority: int = 0
    timeout: float = math.inf  # as its header tells
    patience: float = math.inf
    started: float | None = None
    ended: float | None = None
    refused: str | None = None
    refused_at: float | None = None
    left: bool = False

    @property
    def in_time(self):
        return self.ended is not None and self.ended - self.at <= min(self.timeout, self.patience)


def poisson(count, load, scv=1.0, seed=1, workers=4, noise=None, **terms):
    """Gamma sizes. With `noise`, each has a tag that is off by a factor with that sigma."""
    chance, now, calls = random.Random(seed), 0.0, []
    for _ in range(count):
        now += chance.expovariate(load * workers / MEAN)
        seconds, error = chance.gammavariate(1 / scv, MEAN * scv) + 0.001, chance.gauss(0, noise or 0)
        calls.append(Call(now, seconds, None if noise is None else seconds * math.exp(error), **terms))
    return calls


class Player:
    def __init__(self, names="abcd", **settings):
        self.bench = Bench(names, **{"learning": {"tune": False}, "size": {"predict": False}} | settings)
        self.pool, self._events, self._serials = self.bench.pool, [], itertools.count()
        self._start = self.bench.now

    def play(self, calls):
        for call in calls:
            self._at(call.at, self._arrive, call)
        asyncio.run(self._run())
        return calls

    @property
    def _now(self):
        return self.bench.now - self._start

    async def _run(self):
        for ticks in itertools.count(1):
            while self._events and self._events[0][0] <= ticks * _TICK:
                moment, _, action, arguments = heapq.heappop(self._events)
                self.bench.now = self._start + moment
                action(*arguments)
            if not self._events and not self.pool.outstanding:
                break
            self.bench.now = self._start + ticks * _TICK
            self.pool.learning._step_at = math.inf
            if ticks % _LEARN_EVERY:
                self.pool.tick(self.bench.now)
            else:
                await self.bench.learn()
        await self.pool.close()

    def _at(self, moment, action, *arguments):
        heapq.heappush(self._events, (moment, next(self._serials), action, arguments))

    def _arrive(self, call):
        def start(backend, now):
            assert call.started is None and not call.refused and not call.left
            call.started = self._now
            self._at(self._now + call.seconds, self._end, call, ticket)

        def shed(refusal):
            assert call.started is None and not call.refused
            call.refused, call.refused_at = refusal.cause, self._now
            self.pool.release(ticket, self.bench.now)

        kind = -1 if call.tag is None else 0
        ticket = Ticket(self.pool.sizer.seconds(kind, call.tag), start, kind, call.tag)
        ticket.tenant, ticket.weight, ticket.priority_class = call.tenant, call.weight, call.priority
        ticket.due, ticket.shed = self.bench.now + call.timeout, shed
        try:
            self.pool.admit(ticket)
        except Refusal as refusal:
            shed(refusal)
            return
        if call.patience < math.inf:
            self._at(call.at + call.patience, self._leave, call, ticket)
        self.pool.submit(ticket, self.bench.now)

    def _end(self, call, ticket):
        call.ended = self._now
        self.pool.release(ticket, self.bench.now, served=True)

    def _leave(self, call, ticket):
        if call.ended is None and not call.refused:
            call.left = True
            self.pool.in_time.client_left(ticket, self.bench.now)
            if call.started is None:
                self.pool.release(ticket, self.bench.now)


def in_time(calls):
    return sum(call.in_time for call in calls) / len(calls)


def wasted(calls):
    """The share of the workers' time that went to jobs which ended late."""
    ran = [call for call in calls if call.ended is not None]
    return sum(call.seconds for call in ran if not call.in_time) / sum(call.seconds for call in ran)
