"""How many jobs each backend should get under `slots = "auto"`, given how it runs them.

The proxy applies this to what it has learned, and the twin to the workers that it simulates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.distributions import Floats
from cardlb.policies import Policy

# Jobs are held if ordering them leaves less than this share of the delay that sharing causes. Above it, the
# gain is within the noise. Holding ends only past the second share, so that it does not come and go.
_ORDER_PAYS_BELOW, _ORDER_PAYS_UP_TO = 0.8, 0.95
_LEAST_SLOWDOWN = 0.55  # a backend that gains more than this from a batch is not held back
_LEAST_HOP_SHARE = 0.01  # of the mean size. A smaller hop is not worth sending ahead for
_SHORTEST_MEAN_SECONDS = 0.003  # with shorter jobs, holding any costs more than their order gains
_NEARLY_FULL = 0.9  # of a backend's greatest throughput


class Known(NamedTuple):
    """A backend's concurrency, as far as it is certain. The default is for one that is not known at all."""

    most: int  # jobs that it may ever have: `max_slots`, or fewer if it refuses more
    concurrency: Concurrency = Concurrency(UNLIMITED)
    refuses_more: bool = False
    unslowed: int = 0  # jobs that it has clearly run together at full speed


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
        return self.speed * self.concurrency.throughput(
            most if overlap in (Overlap.BESIDE, Overlap.FAIR_SHARE) else slots
        )


class Work(NamedTuple):
    """What the traffic is like."""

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
    policy: Policy,
    *,
    fixed_slots: int = 0,
    held_back_before: bool = False,
) -> list[Allowance]:
    """`fixed_slots` is the most that any other backend of the pool has."""
    most_delay = _ORDER_PAYS_UP_TO if held_back_before else _ORDER_PAYS_BELOW
    ordered = bool(policy.orders_by_size and work and work.order_gain < most_delay)
    holds_jobs = policy.holding is not None
    limited = [_limited(backend, work, ordered, holds_jobs) for backend in backends]
    if not (fixed_slots or any(limited)):
        return [Allowance(backend.most, backend.most) for backend in backends]
    widest = max([fixed_slots, *(allowance.slots for allowance in limited if allowance)])
    return [
        allowance or _among_limited(backend, widest, holds_jobs)
        for backend, allowance in zip(backends, limited, strict=True)
    ]


def _limited(backend: Known, work: Work | None, ordered: bool, holds_jobs: bool) -> Allowance | None:
    """None if it should get every job at once."""
    most, concurrency = backend.most, backend.concurrency
    if work and work.mean < _SHORTEST_MEAN_SECONDS:
        concurrency = Concurrency(UNLIMITED)
    hop = work.hop if work and holds_jobs and work.hop > _LEAST_HOP_SHARE * work.mean else 0.0
    if (
        ordered
        and concurrency.slowdown > _LEAST_SLOWDOWN
        and concurrency.cores < min(concurrency.at_once, most)
    ):
        return Allowance(concurrency.cores, most, Overlap.BESIDE, concurrency, hop)
    if concurrency.at_once < most:
        return Allowance(concurrency.at_once, most, Overlap.AHEAD if hop else Overlap.NONE, concurrency, hop)
    return Allowance(most, most) if backend.refuses_more else None


def _among_limited(backend: Known, widest: int, holds_jobs: bool) -> Allowance:
    """With all its slots, it would draw every job that the others cannot take at once."""
    most, concurrency = backend.most, backend.concurrency
    if not concurrency.slowdown:  # no limit has shown, so it counts as at least the equal of any other
        slots = min(max(widest, backend.unslowed), most) if holds_jobs else most
        return Allowance(slots, most, Overlap.FAIR_SHARE if slots < most else Overlap.NONE, concurrency)
    enough = _NEARLY_FULL * concurrency.throughput(most)
    slots = next(jobs for jobs in range(1, most + 1) if concurrency.throughput(jobs) >= enough)
    return Allowance(slots, most, Overlap.FAIR_SHARE if holds_jobs else Overlap.NONE, concurrency)
