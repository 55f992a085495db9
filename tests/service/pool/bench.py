"""A pool by itself: its clock is a number, its probes are scripted, and no socket is opened."""

import asyncio
import math

from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.learning.tuner import TunerProcesses
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.ticket import Ticket


class Bench:
    """Backends are named by a letter. They have passed a probe, unless the bench is `cold`.

    `answers` gives a probe's status, None for a time-out, an error for its connect, or an event to hang on.
    """

    def __init__(self, names="ab", cold=False, **settings):
        self.now, self.answers, self.probed = 1000.0, {}, []
        self.running = {}  # the name of each started ticket's backend
        backends = [{"url": name, "discover": False} for name in names]
        self.pool = Pool(
            "default", PoolSettings(backends=backends, **settings), lambda: self.now, self, TunerProcesses()
        )
        for backend in () if cold else self.pool.backends:
            self.pool.backends.probe_passed(backend, back=True)

    def backend(self, name):
        return self.pool.backends.by_url[f"http://{name}"]

    def submit(self, size=1.0, **details):
        ticket = Ticket(size, lambda backend, now: self.running.update({ticket: backend.hostname}), **details)
        self.pool.admit(ticket)
        self.pool.submit(ticket, self.now)
        return ticket

    def finish(self, ticket, status=200):
        """Returns where it ran."""
        name = self.running.pop(ticket)
        self.pool.backends.report_status(ticket.worker.owner, status, ticket)
        self.pool.release(ticket, self.now, served=status < 400)
        return name

    async def advance(self, seconds):
        self.now += seconds
        self.pool.tick(self.now)
        for _ in range(5):  # the turns that a probe's task takes
            await asyncio.sleep(0)

    async def learn(self):
        """A tick, and the step of the learner that it begins."""
        self.pool.learning._step_at = -math.inf  # else its pause would depend on this machine's speed
        self.pool.tick(self.now)
        await self.pool.learning._stepping

    async def probe(self, backend, settings, connected):
        self.probed.append(backend.hostname)
        if isinstance(status := self.answers.get(backend.hostname, 200), OSError):
            raise status
        connected()
        if status is None:
            raise TimeoutError
        return await status.wait() if isinstance(status, asyncio.Event) else status

    def holds_connection(self, backend):
        return False
