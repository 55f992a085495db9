"""What an autoscaler reads."""

import math

from pydantic import BaseModel, Field

from cardlb_service.pool.pool import Pool


class ScalingView(BaseModel):
    backends_needed: int = Field(description="The number to scale to")
    workers_needed: int = Field(description="The same in slots")
    workers: int = Field(description="The slots in service")
    busy: float | None = Field(description="How many of them recent traffic keeps busy; null until known")
    reachable: bool | None = Field(
        description="False if the jobs themselves take too long for the target; null until the twin has run"
    )
    mean: float | None = Field(description="The target")
    p99: float | None


def view_scaling(pool: Pool) -> ScalingView | None:
    """None without a target."""
    settings, demand, now = pool.settings, pool.scaler.demand, pool.clock()
    if not settings.scaling.given:
        return None
    present, shared = len(pool.dispatcher.workers), pool.shared
    replicas, theirs = (shared.replicas, shared.outstanding) if shared and not shared.trouble else (1, 0)
    counted = len({worker.owner for worker in pool.dispatcher.workers}) if demand.backend else present
    # Each replica has its own waiting jobs, but the tasks of all.
    tasks = pool.tasks.waiting_size
    waiting_size = tasks + (pool.dispatcher.waiting_size - tasks) * replicas
    needed = demand.workers(now, counted, pool.outstanding + theirs, waiting_size)
    slots = (
        [backend.slots for backend in pool.backends]
        or [settings.most_slots(spec.slots) for spec in settings.backends]
        or [settings.most_slots()]
    )
    busy = demand.busy(now)
    if demand.backend:  # the demand is counted in backends
        backends, needed = needed, math.ceil(needed * sum(slots) / len(slots))
        busy = busy and busy * sum(slots) / len(slots)
    else:
        backends = math.ceil(needed * len(slots) / sum(slots))
    return ScalingView(
        backends_needed=backends,
        workers_needed=needed,
        workers=present,
        busy=busy,
        reachable=demand.staffing.reachable if demand.staffing else None,
        mean=settings.scaling.mean,
        p99=settings.scaling.p99,
    )
