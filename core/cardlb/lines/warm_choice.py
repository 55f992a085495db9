"""Amends a policy's choice of line where another backend is warmer for the job."""

from cardlb.capacity.warmth import Warmth
from cardlb.ledger import Job, Worker


def warmer_line(warmth: Warmth, job: Job, chosen: Worker, now: float, overrun: float) -> Worker:
    """The policy's choice stands, unless a warmer backend is worth the longer wait there."""
    weight, cold_there = warmth.weight_of_choice(), warmth.cold(job, chosen.owner)

    def option(backend: object, cold: float) -> tuple[float, Worker] | None:
        if (place := warmth.place(backend, now)) is None:
            return None
        worker = chosen if backend == chosen.owner else place.free
        worker = worker or min(place.slots, key=lambda each: each.work(now, overrun))
        delay = worker.work(now, overrun) if worker.running else place.delay((job.size + cold) / place.speed)
        return delay + (job.size + weight * cold) / place.speed, worker

    if not cold_there:
        return chosen
    colds = {backend: warmth.cold(job, backend) for backend in warmth.backends_for(job)}
    warmer = [option(backend, cold) for backend, cold in colds.items() if cold < cold_there]
    options = [each for each in (option(chosen.owner, cold_there), *warmer) if each] if warmer else []
    return min(options, key=lambda each: each[0])[1] if options else chosen


def is_worth_moving(warmth: Warmth, job: Job, to: Worker, now: float, overrun: float) -> bool:
    """Whether the first job of a line loses less by a cold start on that worker than by staying."""
    present = job.worker
    if present is None or not job.marks or present.owner == to.owner:
        return True
    wait = present.work(now, overrun) - present.waiting_size / present.speed
    return warmth.weight_of_choice() * (warmth.cold(job, to.owner) - job.cold) / to.speed < wait
