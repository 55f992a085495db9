"""Gives each backend its slots: those that the user set, or with "auto" those that the learner allows."""

from collections.abc import Iterable, Mapping

from cardlb.capacity.allowances import Allowance, Known, allowances
from cardlb.capacity.overlaps import Spares
from cardlb.concurrency import Concurrency
from cardlb.learning.plan import Plan
from cardlb.policies import Policy
from cardlb_service.config.backend_spec import AUTO
from cardlb_service.config.settings import PoolSettings
from cardlb_service.pool.backend import Backend


def give_slots(
    backends: Iterable[Backend], settings: PoolSettings, learned: Mapping[int, Allowance], policy: Policy
) -> None:
    most, unknown, widest = settings.max_slots, [], 0
    for backend in backends:
        slots = backend.spec.slots or settings.slots
        # With queue = worker, the ledger's times only mirror the backend's own queue, and show nothing.
        backend.studied = slots != 1 and settings.queue == "proxy"
        if slots != AUTO:
            backend.allow(Allowance(slots, slots))
        elif (its := learned.get(backend.number)) is not None:  # it may be from before a reload
            backend.allow(its._replace(slots=min(its.slots, most), most=min(its.most, most)), most)
        else:
            unknown.append(backend)
            continue
        if slots != AUTO or backend.slots < most:
            widest = max(widest, backend.slots)
    (first,) = allowances([Known(most)], None, policy, fixed_slots=widest)
    for backend in unknown:
        backend.allow(first, most)


def concurrency_of(backends: Iterable[Backend], plan: Plan) -> dict[Backend, Concurrency]:
    """How each runs several jobs, where that is clear and the choice of a warm backend needs it."""
    findings = ((backend, plan.findings.get(backend.number)) for backend in backends if plan.warm)
    return {backend: finding.likeliest for backend, finding in findings if finding and finding.clear}


def spares_of(backends: Iterable[Backend]) -> dict[Backend, Spares]:
    return {
        backend: Spares.of(
            backend.allowance, [backend.workers[slot] for slot in backend.allowance.spare_slots]
        )
        for backend in backends
        if backend.slots < (backend.max_slots or 0) and not backend.on_trial
    }
