"""What this replica has yet to tell the others of its jobs. Redis gets each event once, if calls fail too."""

from base64 import b64encode
from collections.abc import Callable
from typing import Any

from cardlb.learning.concurrency.timeline import Ending
from cardlb.warmth.marks import Marks, as_text
from cardlb_service.pool.ticket import Ticket

_MOST_IN_A_CALL = 2000
_TIMED = ("arrived", "started", "stopped")  # Redis is told their age, and gives them its own time
NOT_SERVED = -1.0  # in place of a job's seconds


class Events:
    """An event is what happened, a job's name, a time and a detail. `SharedLearning` reads them."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._pending: list[tuple[str, str, float, str]] = []
        self._before = 0  # how many are no longer pending

    def __len__(self) -> int:
        return len(self._pending)

    @property
    def fit_one_call(self) -> bool:
        return len(self._pending) <= _MOST_IN_A_CALL

    def arrived(self, job: Ticket, name: str, now: float) -> None:
        if job.repeated:
            return
        if job.features is not None:  # an event of its own, which 0.1.0 passes over
            features = b64encode(job.features.astype("<u8").tobytes()).decode()
            self._pending.append(("described", "", 0, f"{job.predicted!r} {features}"))
        self._pending.append(("arrived", name, now, f"{job.kind} {job.tag or 0.0!r}"))

    def started(self, name: str, backend: str, now: float) -> None:
        """This and `stopped` are for backends that run several jobs. Earlier releases pass over both."""
        self._pending.append(("started", "", now, f"{name} {backend}"))

    def marked(self, name: str, backend: str, marks: Marks) -> None:
        """It is being sent there. Earlier releases pass over this too."""
        self._pending.append(("marked", "", 0, f"{name} {as_text(marks)} {backend}"))

    def stopped(self, name: str, backend: str, seconds: float, ending: Ending, now: float) -> None:
        self._pending.append(("stopped", "", now, f"{name} {seconds!r} {ending:d} {backend}"))

    def ended(self, name: str, seconds: float, slot: str) -> None:
        self._pending.append(("ended", name, seconds, slot))

    def task_ended(self, name: str, seconds: float, slot: str) -> None:
        """Unlike `ended`, it releases nothing in Redis. Earlier releases learn from it all the same."""
        self._pending.append(("task ended", name, seconds, slot))

    def fields(self) -> dict[str, Any]:
        """For a call. They stay pending until `drop`."""
        now, batch = self._clock(), self._pending[:_MOST_IN_A_CALL]
        if batch and batch[-1][0] == "described":  # it belongs to the arrival after it
            batch.pop()
        aged = [(what, name, now - at if what in _TIMED else at, text) for what, name, at, text in batch]
        return {"events": aged, "events_before": self._before}

    def drop(self, count: int) -> None:
        del self._pending[:count]
        self._before += count
