"""All that a pool knows of a job."""

from collections.abc import Callable

from cardlb import Job
from cardlb.prediction.features import Features
from cardlb_service.pool.backend import Backend


class Ticket(Job):
    """`start` is called when it is the job's turn. `kind` and `tag` are what its size was worked out from."""

    __slots__ = ("features", "key", "kind", "number", "predicted", "repeated", "start", "tag")

    def __init__(
        self, size: float, start: Callable[[Backend, float], None], kind: int = 0, tag: float | None = None
    ) -> None:
        Job.__init__(self, size)
        self.start, self.kind, self.tag = start, kind, tag
        self.key: bytes | None = None  # by which it is pinned
        self.features: Features | None = None
        self.predicted = 0.0  # its size, if that came from its features
        self.number = 0  # the learner's
        self.repeated = False  # it has been submitted before
