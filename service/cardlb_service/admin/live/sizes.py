"""The distribution of recent estimates, and the policy's size bands over it."""

import asyncio
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cardlb import rules
from cardlb.distributions import Floats
from cardlb.learning.plan import Recent
from cardlb.policies import Policy
from cardlb_service.admin.live.queues import band_tone, spread, tone
from cardlb_service.pool.pool import Pool

MAX_BANDS = 9
_BINS = 48
_MAX_DECADES = 8


class Sizes:
    """Works it out once for each plan, in a thread: a plan may hold 200,000 jobs."""

    def __init__(self) -> None:
        self._recent: Recent | None = None
        self._subject: tuple[Any, ...] = ()
        self._view: dict[str, Any] | None = None

    async def view(self, pool: Pool) -> dict[str, Any] | None:
        # For a moment after a change of policy, the plan has no jobs.
        recent, dispatcher = (
            pool.learning.plan.recent or self._recent,
            pool.dispatcher,
        )
        if recent is None:
            return None
        cuts = dispatcher.thresholds.size_cuts if dispatcher.thresholds else ()
        subject = dispatcher.policy, cuts, len(dispatcher.workers)
        if recent is not self._recent or subject != self._subject:
            self._view = await asyncio.to_thread(_describe, recent.estimates, *subject)
            self._recent, self._subject = recent, subject
        return self._view


def _describe(estimates: Floats, policy: Policy, cuts: Sequence[float], workers: int) -> dict[str, Any]:
    ordered = np.sort(estimates).clip(1e-9)
    work_below = np.append(0.0, ordered.cumsum()) / ordered.sum()

    def shares(bounds: Sequence[float] | Floats) -> tuple[list[float], list[float]]:
        """Of the jobs and of the work: below the first bound, between each two, and from the last."""
        places = np.r_[0, np.searchsorted(ordered, bounds), len(ordered)]
        return (np.diff(places) / len(ordered)).tolist(), np.diff(work_below[places]).tolist()

    high = math.floor(math.log10(ordered[-1])) + 1
    low = max(math.floor(math.log10(ordered[len(ordered) // 100])), high - _MAX_DECADES)
    edges = np.logspace(low, high, _BINS + 1)
    middles = np.sqrt(edges[:-1] * edges[1:]).tolist()
    bins = [
        {"jobs": round(jobs, 5), "work": round(work, 5), "tone": tone(middle, cuts)}
        for middle, jobs, work in zip(middles, *shares(edges[1:-1]), strict=True)
    ]
    # An infinite cut leaves the bands above it empty.
    starts = [0.0, *(cut for cut in cuts if cut < math.inf)] if cuts else []
    jobs, work = shares(starts[1:])
    bands = [
        {
            "low": starts[band],
            "high": starts[band + 1] if band + 1 < len(starts) else None,
            "jobs": jobs[band],
            "work": work[band],
            "tone": band_tone(band, cuts),
            "goes_to": _destination(policy, band, workers),
        }
        for band in spread(len(starts), MAX_BANDS)
    ]
    return {
        "jobs": len(ordered),
        "decades": (low, high),
        "bins": bins,
        "bands": bands,
        "band_count": len(starts),
    }


def _destination(policy: Policy, band: int, workers: int) -> str:
    if policy.holding:
        return ("the queue, well ahead", "the queue, slightly ahead", "the queue, last")[band]
    noun = "rank" if policy.ranked else "worker"
    if policy.rule is rules.sita:
        return f"{noun} {band + 1}"
    if policy.rule is rules.card_bands:
        first, second = max(band, 1), min(band + 1, workers)
        return f"{noun} {first}" if first == second else f"{noun} {first}, else {second}"
    short = "rank 1" if policy.ranked else "a short worker"
    return (short, f"{short}, else {workers}", f"{noun} {workers}")[band]
