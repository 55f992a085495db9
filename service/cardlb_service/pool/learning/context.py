"""What the learner is told of a pool."""

from collections.abc import Sequence

from cardlb import Worker
from cardlb.learning.plan import Context, Several
from cardlb.learning.warmth.study import WarmSetting
from cardlb.policies import POLICIES
from cardlb_service.pool.backends import Backends


def context_of(
    backends: Backends, workers: Sequence[Worker], policy: str, hop: float, warm: WarmSetting, tasks: bool
) -> Context:
    """`tasks` says that most jobs are tasks, which wait in the workers."""
    settings, studied = backends.settings, [backend for backend in backends if backend.studied]
    params = settings.params.get(policy)
    auto = frozenset(backend.number for backend in studied if backend.max_slots)
    return Context(
        policy,
        tuple(worker.owner.number for worker in workers),
        {backend.number: backend.spec.speed for backend in backends if backend.spec.speed},
        settings.size.unit,
        settings.pinned(policy),
        params.unit if params else "free",
        settings.size.predict,
        settings.queue == "worker" or (tasks and not POLICIES[policy].holding),
        hop,
        Several(frozenset(backend.number for backend in studied), auto, settings.max_slots),
        warm,
    )


def running_since(backends: Backends) -> list[tuple[int, float]]:
    """The backend and the start of each job that runs on one which is studied."""
    busy = (backend for backend in backends if backend.studied and backend.active)
    jobs = ((backend.number, worker.running) for backend in busy for worker in backend.workers)
    return [(number, job.started_at) for number, job in jobs if job and job.started_at is not None]
