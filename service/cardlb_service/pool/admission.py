"""The limits on a pool's queue: who may join it, and who must leave to make room for another."""

from collections.abc import Hashable, Sized

from cardlb import Dispatcher
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.pool.backends import Backends
from cardlb_service.pool.overload.tenants import Tenants
from cardlb_service.pool.share import Share
from cardlb_service.pool.ticket import Ticket
from cardlb_service.wire.refusal import Refusal


class Admission:
    """Each method raises a 503 for a request that must be turned away."""

    def __init__(
        self,
        pool: str,
        dispatcher: Dispatcher[Ticket],
        backends: Backends,
        share: Share,
        standby: Sized,
        tenants: Tenants,
    ) -> None:
        self._tenants = tenants
        self._dispatcher, self._backends, self._share, self._standby = dispatcher, backends, share, standby
        self._where = "" if pool == DEFAULT_POOL else f" in {pool}"
        self.extra: set[Ticket] = set()  # uploads that were let in beside a full queue, until their release

    def check_early(self, priority: int, tenant: Hashable = None) -> None:
        """Before a job's body is read, which may name its tenant. It sheds nobody: it may never come."""
        if not self._must_wait():
            return
        self._check_tenant(tenant)
        if full := self._lack_of_room(0.0):
            self._job_to_shed(0.0, priority, tenant, full)

    def check_standby(self) -> None:
        """For a request that is to wait outside the ledger."""
        if full := self._lack_of_room(0.0):
            raise full

    def admit(self, ticket: Ticket) -> None:
        """A full queue sheds waiting jobs of lower classes, or of a tenant that has more in it."""
        self._check_tenant(ticket.tenant)
        while full := self._lack_of_room(ticket.size):
            other = self._job_to_shed(ticket.size, ticket.priority_class, ticket.tenant, full)
            if other.at_once and other.worker:
                return
            lower = other.priority_class < ticket.priority_class
            whose = "of higher priority" if lower else "of a tenant with less in the queue"
            assert other.shed is not None
            other.shed(Refusal(503, full.cause, f"a job {whose} took its place: {full.detail}"))

    def admit_unfinished(self, ticket: Ticket) -> None:
        """For a request that may never be whole, such as an upload that streams once it has a worker.

        Where another would shed a job, it waits beside the full queue, within the same limits again.
        """
        if not self._must_wait():
            return
        self._check_tenant(ticket.tenant)
        if full := self._lack_of_room(ticket.size):
            self._job_to_shed(ticket.size, ticket.priority_class, ticket.tenant, full)
            self._share.check_requests(self._dispatcher.outstanding + len(self._standby))
            limits, sizes = self._backends.settings.limits, [*self._extra_sizes(), ticket.size]
            if len(sizes) > limits.queued_requests or sum(sizes) > limits.queued_seconds:
                raise full
            self.extra.add(ticket)

    def _check_tenant(self, tenant: Hashable) -> None:
        most = self._backends.settings.limits.queued_per_tenant
        if most is not None and tenant is not None and (waiting := self._tenants.waiting(tenant)) >= most:
            detail = f"{waiting} requests of this tenant are waiting{self._where} (limits.queued_per_tenant)"
            raise Refusal(503, "queue_full", detail)

    def _job_to_shed(self, size: float, priority: int, tenant: Hashable, full: Refusal) -> Ticket:
        """Raises `full` if there is none."""
        work = size if full.cause == "too_much_work" else None
        other = self._tenants.to_shed(priority, tenant, work) or self._dispatcher.held_below(priority)
        limits, dispatcher = self._backends.settings.limits, self._dispatcher
        if other is None or size > limits.queued_seconds:
            raise full
        if other.at_once and other.worker:
            # A task cannot be taken back. So that it keeps no other tenant out, the limits then count twice.
            if (
                dispatcher.waiting >= 2 * limits.queued_requests
                or dispatcher.waiting_size + size > 2 * limits.queued_seconds
            ):
                raise full
        elif other.shed is None:
            raise full
        return other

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
