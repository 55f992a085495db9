"""How a backend runs the jobs that it has been sent. The learner, the twin and the test worker all use this.

| Kind                             | at_once   | cores | slowdown |
|----------------------------------|-----------|-------|----------|
| One job at a time                | 1         | 1     | 0        |
| Four threads on four cores       | 4         | 1     | 0        |
| Shares its time evenly           | UNLIMITED | 1     | 1        |
| Many threads on four cores       | UNLIMITED | 4     | 1        |
| Batches up to 32, each adds 20%  | 32        | 1     | 0.2      |
"""

from typing import NamedTuple

UNLIMITED = 10_000  # the most slots that a backend may have


def slowed_by(running: int, cores: int, slowdown: float) -> float:
    """How many times longer each job takes while so many run together. The twin compiles this."""
    return 1.0 + slowdown * max(running - cores, 0) / cores


class Concurrency(NamedTuple):
    at_once: int = 1  # jobs that it runs together. Further ones wait in a queue of its own, oldest first
    cores: int = 1  # so many jobs do not slow each other
    slowdown: float = 0.0  # past that: 1 if jobs share the cores evenly, and less if they gain from a batch

    def throughput(self, jobs: int) -> float:
        """The seconds of work that it does in a second while it has so many jobs."""
        running = min(jobs, self.at_once)
        return running / slowed_by(running, self.cores, self.slowdown)

    def best_throughput(self, most: int = UNLIMITED) -> float:
        """With up to so many jobs. It rises until each core has one, and then only rises or only falls."""
        return max(self.throughput(min(self.cores, most)), self.throughput(most))
