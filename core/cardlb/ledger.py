"""What each worker still has to do. Only the dispatcher writes here, and time is always an argument.

The twin compiles this module's functions.
"""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from typing import Any

from cardlb.rules import Arrival

_JITTER_SECONDS = 0.005  # what a busy machine may add to any job
_ROUGH_OVERRUN = 0.1
_UNPLACED = Arrival(0.0, 0.0, 0)


def work_left(expected: float, age: float, overrun: float) -> float:
    """The seconds likely left of a running job that was expected to take `expected` in all.

    `overrun` is the mean excess of the jobs that outlast their estimate, as a share of it; 0 for exact
    tags. The less that tags can be trusted, the less a job's age counts as progress. A job past its
    estimate never counts as done.
    """
    by_estimate = expected - age if age < expected else (age - expected) / 2
    by_doubt = overrun * (expected + age) / 2
    left = by_estimate if by_estimate > by_doubt else by_doubt  # calling `max` would double the cost
    return left if left > 1e-12 else 1e-12


def late_at(started_at: float, expected: float) -> float:
    """When a running job has taken so long that nobody should wait for it."""
    return started_at + 2 * expected + _JITTER_SECONDS


def is_rough(overrun: float) -> bool:
    """Whether estimates are so far off that any line may prove to be the wrong one."""
    return overrun > _ROUGH_OVERRUN


def urgency(waited: float, size: float) -> float:
    """Small jobs come first, but any job does in the end."""
    return waited / (size + 1e-12)


class Job:
    """One request's entry in the ledger. Callers may subclass it to carry their own data."""

    __slots__ = (
        "arrived_at",
        "at_once",
        "cold",
        "doubt",
        "doubted",
        "marks",
        "pin",
        "placed_as",
        "pool_epoch",
        "priority_class",
        "size",
        "started_at",
        "tenant",
        "weight",
        "worker",
    )

    def __init__(self, size: float) -> None:
        self.size = size  # expected seconds on a worker of speed 1
        self.arrived_at = 0.0
        self.started_at: float | None = None
        self.worker: Worker | None = None
        self.pin: Any = None  # if set before it is submitted, only the workers of this owner may run it
        self.priority_class = 0  # set before it is submitted: held policies start the highest first
        self.tenant: Hashable = None  # likewise: held policies share the workers' time among tenants,
        self.weight = 1.0  # in proportion to this
        self.at_once = False  # likewise: it is sent on arrival, and waits in its worker. See `lines.sent`
        self.doubt: tuple[float, float] | None = None  # between these moments it would likely end too late
        self.doubted = False  # so for now it goes last
        self.marks: Mapping[int, bytes] | None = None  # what it may find warm: see `cardlb.warmth.marks`
        self.cold = 0.0  # the seconds, beyond its size, that it should take for being cold on its worker
        self.placed_as = _UNPLACED  # what the policy was shown of it
        self.pool_epoch = 0  # how often the pool had grown by then


class Worker:
    """One FCFS line and the job at its head. `owner` is the caller's, such as the backend."""

    __slots__ = ("line", "owner", "running", "speed", "started_at", "waiting_size")

    def __init__(self, owner: Any = None, speed: float = 1.0) -> None:
        self.owner = owner
        self.speed = speed
        self.running: Job | None = None
        self.started_at = 0.0
        self.line: OrderedDict[Job, None] = OrderedDict()
        self.waiting_size = 0.0

    @property
    def jobs(self) -> int:
        return len(self.line) + (self.running is not None)

    def work(self, now: float, overrun: float = 0.0) -> float:
        """Seconds until this worker is idle."""
        if (job := self.running) is None:
            return 0.0
        left = work_left((job.size + job.cold) / self.speed, now - self.started_at, overrun)
        return left + self.waiting_size / self.speed

    def start(self, job: Job, now: float) -> None:
        self.running = job
        self.started_at = job.started_at = now
        job.worker = self

    def enqueue(self, job: Job) -> None:
        self.line[job] = None
        self.waiting_size += job.size + job.cold
        job.worker = self

    def dequeue(self, job: Job) -> None:
        del self.line[job]
        # Rounding errors end with each busy spell, so an empty line is exactly zero.
        self.waiting_size = max(self.waiting_size - job.size - job.cold, 0.0) if self.line else 0.0
        job.worker = None
