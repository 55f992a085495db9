"""A real pool with its affinity keys, and in place of HTTP, jobs that only take time."""

import asyncio
import contextlib
import math
from dataclasses import dataclass
from types import SimpleNamespace

from cardlb_service.pool.learning.tuner import TunerProcesses
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.standby import NoneUsable
from cardlb_service.pool.ticket import Ticket
from cardlb_service.routing.shared_affinity import SharedAffinity

from .loop import Process

POLL = SimpleNamespace(is_websocket=False)


@dataclass
class Run:
    """A job at a backend. One that its replica started while it served alone may overlap others."""

    backend: str
    slot: int
    alone: bool


class Replica(Process):
    def __init__(self, world, number):
        super().__init__()
        self.world, self.dead, self.jobs, self.submitted, self.keys = world, False, set(), 0, {}
        self.long_outage = False
        loop = asyncio.get_running_loop()
        self.clock = lambda: loop.time() + number * 1e4
        self.pool = Pool("default", world.settings(), self.clock, None, TunerProcesses(), "redis://simulated")
        self.pool.learning.tick = self.pool.health.tick = lambda now: None  # they use threads and sockets
        self.shared, self.affinity = self.pool.shared, SharedAffinity(self.pool, self.pool.shared)
        self.affinity.configure(remembers=True)
        for backend in self.pool.backends:
            self.pool.backends.probe_passed(backend, back=True)
        self.run(lambda: world.tasks.append(asyncio.create_task(self._live())))

    async def _live(self):
        await self.shared.start()
        shared_at = self.clock()
        while True:
            await asyncio.sleep(0.05)
            self.long_outage |= self.clock() > shared_at + 4.5
            shared_at = shared_at if self.shared.trouble else self.clock()
            self.pool.tick(self.clock())
            self.affinity.tick(self.clock())

    def submit(self, seconds, key=None, patience=math.inf):
        """Its reply names a `key` to remember. Its client leaves if it has not started within `patience`."""
        loop, world = asyncio.get_running_loop(), self.world

        def start(backend, now):
            run = Run(backend.url, backend.workers.index(ticket.worker), bool(self.shared.trouble))
            world.start(run, seconds, lambda: self.run(finish, backend))

        def finish(backend):
            if key:
                self.affinity.remember([key], backend, None)
                self.keys[key] = backend.url
            self.jobs.remove(ticket)
            self.pool.release(ticket, self.clock(), served=True)

        def leave():
            if ticket in self.jobs and ticket.worker is None:
                self.jobs.remove(ticket)
                self.pool.release(ticket, self.clock())

        ticket = Ticket(seconds, start, tag=seconds)
        self.jobs.add(ticket)
        self.submitted += 1
        self.pool.submit(ticket, self.clock())
        if patience < math.inf:
            loop.call_later(patience, leave)

    def poll(self, key, then=lambda url: None):
        """As a request with that key and no slot would."""

        def found():
            with contextlib.suppress(NoneUsable):
                then(self.affinity.backend_for(key, POLL).url)

        self.affinity.look_up(key, POLL, False, found) if self.affinity.shared else found()
