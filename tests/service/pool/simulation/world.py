"""Three real pools that share one Redis, under traffic and faults that a seed decides."""

import asyncio
import contextvars
import itertools
import logging
import math
import random
from collections import Counter
from dataclasses import dataclass, field
from unittest import mock

from cardlb_service.config.settings import PoolSettings

from .loop import VirtualLoop
from .network import LATEST, Network, Server
from .replica import Replica

FAULTY_SECONDS = 6.0
HEALING_SECONDS = 6.0  # from the end of the last fault until all is right again
LONGEST_JOB, ORPHAN_SECONDS = 1.0, 4.0  # a job may start up to a lease after its grant
NOT_WHOLE_SECONDS = 5.0  # after an eviction: a stalled replica must wake, and its job end
BACKENDS = ("http://a", "http://b")
# Edits of the scripts, which the invariants must catch.
WITHOUT = {
    "fencing": lambda script: script.replace("if not in_order then return end", ""),
    "healing": lambda script: script.replace("local me, prefix =", "call.check = nil; local me, prefix ="),
}


class Violation(AssertionError):
    pass


@dataclass
class Report:
    counts: Counter = field(default_factory=Counter)
    history: list = field(default_factory=list)  # which job started when and where


class World:
    def __init__(self, seed, server, edit):
        chance = self.chance = random.Random(seed)
        self.queue = "worker" if seed % 4 == 3 else "proxy"
        held = ["fcfs", "sjf"] * (self.queue == "proxy")
        self.policy = chance.choice(["lwl", "least-connections", *held, *held])
        self.slots, self.evicts = chance.choice([1, 2, 3]), chance.random() < 0.5
        self.network = Network(server, random.Random(chance.random()), edit)
        self.loop, self.report, self.violations = VirtualLoop(), Report(), []
        self.tasks, self.replicas, self.runs = [], [], []
        self.limit = self.slots  # that is sure to be in force
        self.evicted_at = self.disturbed_until = -math.inf

    @property
    def alive(self):
        return [replica for replica in self.replicas if not replica.dead]

    def settings(self, slots=None):
        backends = [{"url": url, "discover": False} for url in BACKENDS]
        options = {"queue": self.queue, "policy": self.policy, "timeouts": {"orphan": ORPHAN_SECONDS}}
        return PoolSettings(backends=backends, slots=slots or self.slots, **options)

    def expect(self, holds, what):
        if not holds:
            self.violations.append(f"at {self.loop.time() - 1000:.3f} s, {what}")

    def start(self, run, seconds, then):
        """The backend runs it to its end, whatever becomes of its replica."""
        self.report.history.append((round(self.loop.time(), 5), run.backend, run.slot, seconds))
        self.report.counts["jobs"] += 1
        if self.queue == "proxy" and not run.alone and self.loop.time() > self.evicted_at + NOT_WHOLE_SECONDS:
            self.report.counts["jobs checked for overlap"] += 1
            self.expect(run not in self.runs, f"the slot {run.backend}#{run.slot} has two jobs")
            running = sum(other.backend == run.backend and not other.alone for other in self.runs)
            self.expect(running < self.limit, f"{run.backend} gets a job at its limit")
        self.runs.append(run)
        self.outside(seconds, lambda: (self.runs.remove(run), then()))

    def outside(self, seconds, function, *args):
        """A timer that no stall delays."""
        self.loop.call_later(seconds, function, *args, context=contextvars.Context())

    async def play(self):
        self.replicas = [Replica(self, number) for number in range(3)]
        await asyncio.sleep(0.3)
        self.network.trouble = self.chance.choice([0, 0.005, 0.02, 0.04])
        for _ in range(self.chance.randint(2, 8)):
            self.outside(self.chance.uniform(0, FAULTY_SECONDS), self._fault)
        await self._send_traffic()
        self.disturbed_until = max(
            self.disturbed_until, self.loop.time() + LATEST * bool(self.network.trouble)
        )
        self.network.trouble = 0.0
        await asyncio.sleep(max(self.disturbed_until - self.loop.time(), 0))
        await self._check_healing()
        await self._check_slots()
        await self._check_keys()
        if self.evicted_at == -math.inf:
            self._check_nothing_was_lost()
        self.report.counts["faults"] += self.network.faults
        self.report.counts["repairs"] += sum(each.shared.repairs.total() for each in self.replicas)

    async def _send_traffic(self):
        """At a load of about 1, so that jobs wait."""
        chance, until = self.chance, self.loop.time() + FAULTY_SECONDS
        rate = 12.0
        mean = len(BACKENDS) * self.slots / rate
        for number in itertools.count():
            await asyncio.sleep(chance.expovariate(rate))
            if self.loop.time() > until:
                return
            replica, seconds = chance.choice(self.alive), min(chance.expovariate(1 / mean), LONGEST_JOB)
            key = b"task %d" % number if chance.random() < 0.3 else None
            replica.run(replica.submit, seconds, key, chance.choice([math.inf] * 9 + [chance.random()]))
            if (keys := [key for each in self.replicas for key in each.keys]) and chance.random() < 0.3:
                poller = chance.choice(self.alive)
                poller.run(poller.poll, chance.choice(keys))

    def _fault(self):
        chance, network = self.chance, self.network
        replica, seconds = chance.choice(self.alive), chance.choice([0.3, 0.7, 1.5, 2.9, 3.5])
        faults = ["stall", "stall", "cut off", "break", "drain", "lower", "die", *["evict"] * 4 * self.evicts]
        fault = chance.choice(faults)
        self.report.counts["faults"] += 1
        self.disturbed_until = max(self.disturbed_until, self.loop.time() + seconds)
        if fault == "stall" and not replica.stalled:
            replica.stalled = True
            self.outside(seconds, lambda: replica.dead or replica.resume())
        elif fault == "cut off":
            network.cut_off.add(replica)
            self.outside(seconds, lambda: replica.dead or network.cut_off.discard(replica))
        elif fault == "break":
            network.break_connections(replica)
        elif fault == "drain":
            backend = replica.pool.backends.by_url[chance.choice(BACKENDS)]
            replica.run(replica.pool.backends.set_enabled, backend, False)
            self.outside(seconds, replica.run, replica.pool.backends.set_enabled, backend, True)
        elif fault == "lower":
            replica.run(replica.pool.backends.configure, self.settings(slots=1))
            self.outside(seconds, replica.run, replica.pool.backends.configure, self.settings())
        elif fault == "die" and len(self.alive) > 2:
            replica.dead = replica.stalled = True
            network.break_connections(replica) if chance.random() < 0.5 else network.cut_off.add(replica)
        elif fault == "evict" and (keys := sorted(network.server.run("KEYS", "*"))):
            network.server.run("DEL", *chance.choice([keys, *([key] for key in keys)]))
            self.evicted_at = self.loop.time()

    async def _check_healing(self):
        """Every job is served: in the time that healing and the backlog itself may take."""
        backlog = sum(job.size for replica in self.alive for job in replica.jobs)
        await asyncio.sleep(HEALING_SECONDS)
        until = self.loop.time() + backlog
        while any(replica.jobs for replica in self.alive) and self.loop.time() < until:
            await asyncio.sleep(0.1)
        await asyncio.sleep(0.25)
        self.expect(not any(replica.jobs for replica in self.alive), "a job has not been served")
        self.expect(not any(replica.shared.trouble for replica in self.alive), "a replica still serves alone")
        kept = [key for kind in ("*:jobs", "*:slots") for key in self.network.server.run("KEYS", kind)]
        self.expect(not kept, f"with no job anywhere, Redis still has {kept}")

    async def _check_slots(self):
        """As many jobs as there are slots all run at once, and a check finds nothing to repair."""
        repairs = [replica.shared.repairs.total() for replica in self.alive]
        slots, replicas = len(BACKENDS) * self.slots, itertools.cycle(self.alive)
        for replica in itertools.islice(replicas, slots):
            replica.run(replica.submit, self.chance.uniform(0.5, LONGEST_JOB))
        await asyncio.sleep(0.3)
        self.expect(len({(run.backend, run.slot) for run in self.runs}) == slots, "a slot is lost")
        await self._check_lowered_limit(replicas)
        self.expect(repairs == [each.shared.repairs.total() for each in self.alive], "repairs go on")

    async def _check_lowered_limit(self, replicas):
        """While every slot is busy and jobs wait, one replica gives each backend a single slot."""
        for replica in itertools.islice(replicas, 4):
            replica.run(replica.submit, 0.1)
        await asyncio.sleep(0.05)
        replica.run(replica.pool.backends.configure, self.settings(slots=1))
        self.limit = 1
        await asyncio.sleep(LONGEST_JOB + 0.3)

    async def _check_keys(self):
        """A key that only a dead replica knew may be gone with it."""
        keys, found = {key: url for each in self.alive for key, url in each.keys.items()}, []
        for replica, key in itertools.product(self.alive, keys):
            replica.run(replica.poll, key, lambda url, key=key: found.append(url == keys[key]))
        await asyncio.sleep(0.2)
        self.report.counts["keys"] += len(keys)
        self.expect(sum(found) == len(keys) * len(self.alive), "a remembered key leads to the wrong backend")

    def _check_nothing_was_lost(self):
        """Lost and late calls alone never make Redis wrong. Only a long outage drops a replica's events."""
        wrong = sum(each.shared.repairs[what] for each in self.replicas for what in ("jobs", "slots"))
        self.expect(not wrong, "Redis has had the wrong jobs, though it lost no key")
        most = sum(each.submitted for each in self.replicas)
        least = sum(each.submitted for each in self.alive if not each.long_outage)
        for replica in self.alive:
            counted = replica.pool.learning.jobs
            self.expect(least <= counted <= most, f"{counted} jobs are counted, of {least} to {most}")


class _Errors(logging.Handler):
    def __init__(self, world):
        super().__init__(logging.ERROR)
        self.emit = lambda record: world.expect(False, f"an error is logged: {self.format(record)}")


def simulate(seed, port, edit=lambda script: script):
    """Raises a Violation, or returns a Report. It empties the Redis on that port."""
    server = Server(port)
    world = World(seed, server, edit)
    names, loop = (f"{number:012x}" for number in itertools.count()), world.loop
    loop.set_exception_handler(lambda _, context: world.expect(False, f"an error is raised: {context}"))
    with (
        mock.patch("redis.asyncio.ConnectionPool.from_url", lambda *_, **__: world.network),
        mock.patch("secrets.token_hex", lambda _: next(names)),
        mock.patch.multiple(logging.getLogger("cardlb"), handlers=[_Errors(world)], propagate=False),
    ):
        try:
            loop.run_until_complete(world.play())
        finally:
            violations = list(world.violations)
            loop.run_until_complete(_end(world))
            loop.close()
            server.close()
    if violations:
        raise Violation(f"seed {seed} ({world.queue}, {world.policy}): {violations[0]}")
    return world.report


async def _end(world):
    for replica in world.replicas:
        replica.resume()
    while tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=0.01)
