"""A pool by itself: its clock is a number, its probes are scripted, and no socket is opened."""

import asyncio

from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.learning.tuner import TunerProcesses
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.ticket import Ticket


class Bench:
    """Backends are named by a letter. `answers` gives a probe's status, or None for silence; else 200."""

    def __init__(self, names="ab", **settings):
        self.now, self.answers, self.probed = 1000.0, {}, []
        self.running = {}  # the name of each started ticket's backend
        backends = [{"url": name, "discover": False} for name in names]
        self.pool = Pool(
            "default", PoolSettings(backends=backends, **settings), lambda: self.now, self, TunerProcesses()
        )

    def backend(self, name):
        return self.pool.backends.by_url[f"http://{name}"]

    def submit(self, size=1.0, **details):
        ticket = Ticket(size, lambda backend, now: self.running.update({ticket: backend.hostname}), **details)
        self.pool.admit(size)
        self.pool.submit(ticket, self.now)
        return ticket

    def finish(self, ticket):
        """Returns where it ran."""
        name = self.running.pop(ticket)
        self.pool.release(ticket, self.now, served=True)
        return name

    async def advance(self, seconds):
        self.now += seconds
        self.pool.tick(self.now)
        for _ in range(5):  # the turns that a probe's task takes
            await asyncio.sleep(0)

    async def probe(self, backend, settings):
        self.probed.append(backend.hostname)
        if (status := self.answers.get(backend.hostname, 200)) is None:
            raise TimeoutError
        return status

    def holds_connection(self, backend):
        return False
