"""How many jobs each backend should get under `slots = "auto"`, given how it runs them.

The proxy applies this to what it has learned, and the twin to the workers that it simulates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.distributions import Floats

# Jobs are held if ordering them leaves less than this share of the delay that sharing causes. Above it, the
# gain is within the noise. Holding ends only past the second share, so that it does not come and go.
_ORDER_PAYS_BELOW, _ORDER_PAYS_UP_TO = 0.8, 0.95
_SPARE_TO_GIVE_UP = 0.3  # holding may cost this share of the spare capacity, or twice as much once begun
_LEAST_SPARE = 0.1  # a measured load says little beyond this
_JOBS_A_CORE = 8  # what a backend that is not held back is taken to have, at most
_LEAST_HOP_SHARE = 0.01  # of the mean size. A smaller hop is not worth sending ahead for
_NEARLY_FULL = 0.9  # of a backend's greatest throughput


class Known(NamedTuple):
    """A backend's concurrency, as far as it is certain. The default is for one that is not known at all."""

    most: int  # jobs that it may ever have: `max_slots`, or fewer if it refuses more
    concurrency: Concurrency = Concurrency(UNLIMITED)
    speed: float = 1.0
    refuses_more: bool = False


class Allowance(NamedTuple):
    slots: int
    most: int  # with those beyond its slots
    overlap: Overlap = Overlap.NONE
    concurrency: Concurrency = Concurrency()  # what the rule for those goes by
    hop: float = 0.0  # likewise

    @property
    def spare_slots(self) -> range:
        """Their numbers. A backend that refuses more jobs than its slots still has one, for a probe."""
        return range(self.slots, max(self.most, self.slots + 1))

    @property
    def holds_back(self) -> bool:
        """Whether it gets fewer jobs than it could run, so that they can be put in order."""
        return self.overlap is Overlap.BESIDE


class Member(NamedTuple):
    """A backend of a pool: how it runs jobs, and how many it is given."""

    concurrency: Concurrency
    allowance: Allowance
    speed: float = 1.0
    auto: bool = False  # else the user has set its slots

    @property
    def capacity(self) -> float:
        """The seconds of work that it does in a second, with as many jobs as it may get for long."""
        slots, most, overlap, *_ = self.allowance
        return self.speed * self.concurrency.throughput(most if overlap is Overlap.FAIR_SHARE else slots)


class Work(NamedTuple):
    """What the traffic is like."""

    rate: float  # seconds of work that come in a second
    mean: float
    order_gain: float  # see `delay_in_order`
    hop: float = 0.0


def delay_in_order(sizes: Floats, estimates: Floats) -> float:
    """The delay that two jobs cause each other if the smaller estimate goes first, over that if they share.

    In order, one waits for the whole of the other. Sharing delays both by the smaller size. The ratio is
    0.5 for exact estimates, and for useless ones 1 at scv 1 and about 3 at scv 10.
    """
    later = np.arange(len(sizes))[::-1]
    in_order = float(np.sum(sizes[np.argsort(estimates, kind="stable")] * later))
    return in_order / max(2 * float(np.sum(np.sort(sizes) * later)), 1e-300)


def allowances(
    backends: Sequence[Known],
    work: Work | None,
    *,
    holds_jobs: bool,
    fixed_capacity: float = 0.0,
    held_back_before: bool = False,
) -> list[Allowance]:
    """`holds_jobs` is about the policy. `fixed_capacity` is of the pool's backends that have set `slots`."""
    ordered = bool(holds_jobs and work and _order_pays(backends, work, fixed_capacity, held_back_before))
    limited = [_limited(backend, work, ordered, holds_jobs) for backend in backends]
    mixed = fixed_capacity > 0 or any(limited)
    return [
        allowance or (_among_limited(backend, holds_jobs) if mixed else Allowance(backend.most, backend.most))
        for backend, allowance in zip(backends, limited, strict=True)
    ]


def _shares_evenly(concurrency: Concurrency) -> bool:
    """Or so nearly that holding it to one job a core may pay."""
    return concurrency.slowdown > 0.7 and concurrency.cores < concurrency.at_once


def _order_pays(backends: Sequence[Known], work: Work, fixed_capacity: float, before: bool) -> bool:
    """Whether the backends that share their time should get one job a core, the smallest first."""
    held = unheld = fixed_capacity
    for most, concurrency, speed, _ in backends:
        many = min(most, _JOBS_A_CORE * concurrency.cores)
        unheld += speed * concurrency.throughput(many)
        held += speed * concurrency.throughput(
            min(concurrency.cores, many) if _shares_evenly(concurrency) else many
        )
    added_load, spare = work.rate / held - work.rate / unheld, max(1 - work.rate / unheld, _LEAST_SPARE)
    good_estimates = work.order_gain < (_ORDER_PAYS_UP_TO if before else _ORDER_PAYS_BELOW)
    return good_estimates and added_load <= _SPARE_TO_GIVE_UP * spare * (2 if before else 1)


def _limited(backend: Known, work: Work | None, ordered: bool, holds_jobs: bool) -> Allowance | None:
    """None if it should get every job at once."""
    most, concurrency, _, refuses_more = backend
    hop = work.hop if work and holds_jobs and work.hop > _LEAST_HOP_SHARE * work.mean else 0.0
    if ordered and _shares_evenly(concurrency) and concurrency.cores < most:
        return Allowance(concurrency.cores, most, Overlap.BESIDE, concurrency, hop)
    if concurrency.at_once < most:
        return Allowance(concurrency.at_once, most, Overlap.AHEAD if hop else Overlap.NONE, concurrency, hop)
    return Allowance(most, most) if refuses_more else None


def _among_limited(backend: Known, holds_jobs: bool) -> Allowance:
    """With all its slots, it would draw every job that the others cannot take at once."""
    most, concurrency, *_ = backend
    if not concurrency.slowdown:  # nothing shows yet what it can do
        return (
            Allowance(1, most, Overlap.FAIR_SHARE, Concurrency(UNLIMITED))
            if holds_jobs
            else Allowance(most, most)
        )
    enough = _NEARLY_FULL * concurrency.throughput(most)
    slots = next(jobs for jobs in range(1, most + 1) if concurrency.throughput(jobs) >= enough)
    return Allowance(slots, most, Overlap.FAIR_SHARE if holds_jobs else Overlap.NONE, concurrency)
