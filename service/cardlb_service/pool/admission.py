"""The limits on a pool's queue: who may join it, and who must leave to make room for a higher class."""

from collections.abc import Sized

from cardlb import Dispatcher
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.pool.backends import Backends
from cardlb_service.pool.share import Share
from cardlb_service.pool.ticket import Ticket
from cardlb_service.wire.refusal import Refusal


class Admission:
    """Each method raises a 503 for a request that must be turned away."""

    def __init__(
        self, pool: str, dispatcher: Dispatcher[Ticket], backends: Backends, share: Share, standby: Sized
    ) -> None:
        self._dispatcher, self._backends, self._share, self._standby = dispatcher, backends, share, standby
        self._where = "" if pool == DEFAULT_POOL else f" in {pool}"
        self.extra: set[Ticket] = set()  # uploads that were let in beside a full queue, until their release

    def check_early(self, priority: int) -> None:
        """Before a job's body is read. It sheds nobody, since the body may never come."""
        if self._must_wait() and (full := self._lack_of_room(0.0)):
            self._job_to_shed(0.0, priority, full)

    def check_standby(self) -> None:
        """For a request that is to wait outside the ledger."""
        if full := self._lack_of_room(0.0):
            raise full

    def admit(self, size: float, priority: int) -> None:
        """If the queue is full, waiting jobs of lower classes are shed."""
        while full := self._lack_of_room(size):
            lower = self._job_to_shed(size, priority, full)
            assert lower.shed is not None
            lower.shed(Refusal(503, full.cause, f"a job of higher priority took its place: {full.detail}"))

    def admit_unfinished(self, ticket: Ticket) -> None:
        """For a request that may never be whole, such as an upload that streams once it has a worker.

        Where another would shed a job, it waits beside the full queue, within the same limits again.
        """
        if self._must_wait() and (full := self._lack_of_room(ticket.size)):
            self._job_to_shed(ticket.size, ticket.priority_class, full)
            self._share.check_requests(self._dispatcher.outstanding + len(self._standby))
            limits, sizes = self._backends.settings.limits, [*self._extra_sizes(), ticket.size]
            if len(sizes) > limits.queued_requests or sum(sizes) > limits.queued_seconds:
                raise full
            self.extra.add(ticket)

    def _job_to_shed(self, size: float, priority: int, full: Refusal) -> Ticket:
        """Raises `full` if there is none."""
        lower = self._dispatcher.held_below(priority)
        if lower is None or lower.shed is None or size > self._backends.settings.limits.queued_seconds:
            raise full
        return lower

    def _extra_sizes(self) -> list[float]:
        dispatcher = self._dispatcher
        return [each.size for each in self.extra if each.started_at is None and each in dispatcher]

    def _must_wait(self) -> bool:
        return not self._dispatcher.idle or self._dispatcher.waiting > 0

    def _lack_of_room(self, size: float) -> Refusal | None:
        """Raises where shedding would not help."""
        dispatcher, backends, where = self._dispatcher, self._backends, self._where
        if not backends.usable and backends.all_drained:
            raise Refusal(503, "no_backend", "every backend is drained")
        try:
            self._share.check_requests(dispatcher.outstanding + len(self._standby))
        except Refusal as full:
            return full
        limits = backends.settings.limits
        waiting, work = dispatcher.waiting + len(self._standby), dispatcher.waiting_size
        if self.extra:
            sizes = self._extra_sizes()
            waiting, work = waiting - len(sizes), work - sum(sizes)
        if waiting >= limits.queued_requests:
            return Refusal(
                503, "queue_full", f"{waiting} requests are waiting{where} (limits.queued_requests)"
            )
        if work + size > limits.queued_seconds:
            detail = f"the waiting work{where} would pass {limits.queued_seconds:g} s (limits.queued_seconds)"
            return Refusal(503, "too_much_work", detail)
        return None
