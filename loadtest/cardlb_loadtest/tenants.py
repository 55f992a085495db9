"""Gives a schedule's jobs to tenants, and adds one that floods the pool."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cardlb.errors import InputError
from cardlb_loadtest.scenario import TENANT_HEADER, require_within
from cardlb_loadtest.schedule import FLOOD, MAX_JOBS, Schedule, Tenants

MAX_TENANTS = 100_000
_OWN_HEADERS = re.compile("host|content-(length|type)|transfer-encoding|x-true-size|x-job-.*", re.I)
_LEAST_FLOOD_LOAD = 0.1
# A whole batch at one instant would hold up the generator, and with it the other tenants' requests.
_BATCH_GAP_S = 0.005
# Random streams of their own, so that a seed's arrivals and sizes are the same with tenants and without.
_OWNER_STREAM, _FLOOD_STREAM = 1, 2


def parse_shares(text: str) -> list[float]:
    """A number of equal tenants, or the share of each, with commas between."""
    try:
        if "," not in text and 1 <= int(text) <= MAX_TENANTS:
            return [1.0] * int(text)
        shares = [float(share) for share in text.split(",")]
    except ValueError:
        shares = []
    if not (2 <= len(shares) <= MAX_TENANTS and all(0 < share <= 1e12 for share in shares)):
        raise InputError(
            f"--tenants must be a whole number from 1 to {MAX_TENANTS:,}, or shares above 0 such as 3,1,1, "
            f"not {text!r}"
        )
    return shares


def with_tenants(
    schedule: Schedule, shares: Sequence[float], seed: int, header: str = TENANT_HEADER
) -> Schedule:
    """Each job goes to a random tenant, so each one's arrivals are Poisson if the schedule's are."""
    if not re.fullmatch("[A-Za-z0-9_-]+", header) or _OWN_HEADERS.fullmatch(header):
        raise InputError(f"cannot send keys in {header!r}: give --tenant-header a name such as X-Api-Key")
    rng = np.random.default_rng([seed, _OWNER_STREAM])
    owners = 1 + rng.choice(len(shares), len(schedule), p=np.divide(shares, sum(shares)))
    return replace(schedule, tenants=Tenants(owners, header))


def with_flood(schedule: Schedule, batch: int, seed: int) -> Schedule:
    """Batches of jobs like the others', so often that they take all the time that the others leave."""
    assert schedule.tenants, "call with_tenants first"
    require_within("--flood", batch, 1, MAX_JOBS)
    spare_load = max(1 - schedule.load, _LEAST_FLOOD_LOAD)
    interval_s = batch * float(schedule.sizes_s.mean()) / (schedule.workers * spare_load)
    batches = math.ceil(schedule.span_s / interval_s) if interval_s else MAX_JOBS
    if len(schedule) + batches * batch > MAX_JOBS:
        raise InputError(
            f"a test takes at most {MAX_JOBS:,} jobs, and the flood brings more: "
            "raise --load, or lower --flood, --duration or --jobs"
        )
    within_batch_s = np.arange(batch) * min(_BATCH_GAP_S, interval_s / batch / 10)
    flood_s = np.add.outer(np.arange(batches) * interval_s, within_batch_s).ravel()
    copied = np.random.default_rng([seed, _FLOOD_STREAM]).integers(len(schedule), size=len(flood_s))

    arrivals_s = np.concatenate([schedule.arrivals_s, flood_s])
    order = np.argsort(arrivals_s, kind="stable")
    jobs = np.concatenate([np.arange(len(schedule)), copied])[order]
    owners = np.concatenate([schedule.tenants.owners, np.full(len(flood_s), FLOOD)])[order]
    return Schedule(
        arrivals_s[order],
        schedule.sizes_s[jobs],
        schedule.tags[jobs],
        schedule.workers,
        tuple(schedule.requests[job] for job in jobs) if schedule.requests else (),
        replace(schedule.tenants, owners=owners),
    )
