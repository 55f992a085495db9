"""All that a pool knows of a job."""

import math
import re
from collections.abc import Callable

from cardlb import Job
from cardlb.learning.concurrency.timeline import Ending
from cardlb.prediction.features import Features
from cardlb_service.pool.backend import Backend
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.requests import Origin

_NAMES_A_CLIENT = re.compile(rb"authorization|api-?key|token|client|user|tenant|cookie|forwarded-for")


class Ticket(Job):
    """`start` is called when it is the job's turn. `kind` and `tag` are what its size was worked out from."""

    __slots__ = (
        "due", "failed", "features", "key", "kind", "lasts", "leaves_work", "name", "number", "origin",
        "predicted", "repeated", "request", "resume", "shed", "since", "start", "tag", "task_id", "waited",
    )  # fmt: skip

    def __init__(
        self,
        size: float,
        start: Callable[[Backend, float], None],
        kind: int = 0,
        tag: float | None = None,
        request: RequestHead | None = None,
        origin: Origin | None = None,
    ) -> None:
        Job.__init__(self, size)
        self.start, self.kind, self.tag = start, kind, tag
        self.request, self.origin = request, origin
        self.shed: Callable[[Refusal], None] | None = None  # refuses and releases it while it waits
        self.due = math.inf  # when its reply must have ended
        self.since: float | None = None  # from its first submission, for as long as its client waits
        self.key: bytes | None = None  # by which it is pinned
        self.resume: Callable[[], None] | None = None  # with a key: pins and submits it afresh
        self.features: Features | None = None
        self.predicted = 0.0  # its size, if that came from its features
        self.number = 0  # the learner's
        self.task_id: bytes | None = None  # once its worker has accepted it as a task
        self.name = ""  # among replicas, if it is a task
        self.lasts = False  # it keeps its slot after its reply, as a task or a socket
        self.waited = False  # in a shared queue, which its own times do not show
        self.repeated = False  # it has been submitted before
        self.failed = False  # its present try was refused by its backend, or broke down there
        self.leaves_work = False  # its work goes on after its reply, whose time therefore shows no speed

    @property
    def sized_by_route(self) -> bool:
        return self.kind < 0 and not self.predicted

    @property
    def shows_speed(self) -> bool:
        """A waiting tenant tends to get the slot of its last job. Long jobs would make that look slow."""
        waited = self.tenant is not None and (self.waited or (self.started_at or 0.0) > self.arrived_at)
        return not (self.leaves_work or waited)

    def ending(self, served: bool) -> Ending:
        """Of its present try."""
        if self.failed:
            return Ending.FAILED
        return Ending.SERVED if served and not self.leaves_work else Ending.OTHER

    @property
    def takes_turns(self) -> bool:
        """Whether it is to be spread, since more work will follow it to its backend. See spreading.py."""
        return self.pin is None and not self.lasts and (self.leaves_work or self.key is not None)

    def client(self) -> int:
        """A guess at who sent it: the same for one address with the same credentials."""
        fields = self.request.fields.items() if self.request else ()
        named = frozenset(field for field in fields if _NAMES_A_CLIENT.search(field[0]))
        return hash((self.origin and self.origin.address, named))
