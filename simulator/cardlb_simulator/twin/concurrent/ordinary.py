"""An ordinary balancer: it knows nothing of slots, and sends every job on at once."""

from collections.abc import Sequence

import numpy as np

from cardlb import Thresholds
from cardlb.capacity.allowances import Member
from cardlb.policies import POLICIES, Policy
from cardlb.rules import Arrival, Limits, Pool
from cardlb_simulator.backends import is_ordinary
from cardlb_simulator.twin.batches import Jobs, Served
from cardlb_simulator.twin.concurrent.numbered import numbered
from cardlb_simulator.twin.concurrent.running import BackendsModel, next_end, retire, send
from cardlb_simulator.twin.floor import NOBODY, Floor, Records, admit
from cardlb_simulator.twin.jit import kernel

_RULES, _choose = numbered(policy.rule for policy in POLICIES.values() if is_ordinary(policy))


class OrdinaryBalancer(BackendsModel):
    """Those that count jobs get their best weights: what each backend can do."""

    def __init__(self, policy: Policy, members: Sequence[Member], hop: float) -> None:
        super().__init__(Thresholds(), members, hop)
        self._rule = _RULES.index(policy.rule)
        weights = np.array([member.speed * member.concurrency.best_throughput() for member in members])
        self._pool = Pool(np.zeros(len(members)), np.zeros(len(members)), weights)

    def _run(self, jobs: Jobs, until: float) -> None:
        _ordinary(
            self._floor, self._backends, jobs, until, self._rule, self._pool, self._limits, self._served
        )


@kernel
def _ordinary(
    floor: Floor, backends: Records, jobs: Jobs, until: float,
    rule: int, pool: Pool, limits: Limits, out: Served,
) -> None:  # fmt: skip
    totals, index = floor.totals[0], 0
    counts: Records = pool.jobs  # type: ignore[assignment]  # a column is an array here
    while True:
        arrival = totals.now + jobs.gaps[index] if index < len(jobs.gaps) else until
        while True:
            place = next_end(floor, backends, arrival)
            if place == NOBODY:
                break
            counts[floor.jobs[place].backend] -= 1
            retire(floor, backends, place, out)
        if index == len(jobs.gaps):
            return
        totals.now = arrival
        job = Arrival(jobs.estimates[index], jobs.draws[index], totals.arrived)
        chosen = _choose(rule, (job, pool, limits))
        counts[chosen] += 1
        send(floor, backends, chosen, admit(floor, jobs, index))
        index += 1
