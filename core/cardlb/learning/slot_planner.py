"""From what has been found of a pool's backends to the slots that each gets, and to the pool's capacity."""

from collections import Counter
from collections.abc import Sequence

from cardlb.capacity.allowances import Allowance, Member, Work, allowances, delay_in_order
from cardlb.capacity.overlap_rules import Overlap
from cardlb.learning.calibration import Calibration
from cardlb.learning.concurrency.studies import Studies
from cardlb.learning.concurrency.study import Finding
from cardlb.learning.plan import Context
from cardlb.learning.window import Rows
from cardlb.policies import POLICIES

_LEAST_JOBS, _MOST_JOBS = 30, 1000  # that show whether the estimates put jobs in a good order


class SlotPlanner:
    def __init__(self) -> None:
        self.studies = Studies()
        self._work: Work | None = (
            None  # it outlasts a shift in the traffic, until there are new jobs to go by
        )
        self._allowances: dict[int, Allowance] = {}
        self._max_slots = 1

    def plan(
        self, context: Context, calibration: Calibration, served: Rows
    ) -> tuple[tuple[Member, ...], dict[int, Allowance]]:
        """The backends in service, and the allowances of all with "auto". Empty if each has one slot."""
        several, findings = context.several, self.studies.findings
        self.studies.keep_only(several.backends)
        if not several.backends:
            self._allowances = {}
            return (), {}
        if len(latest := served[-_MOST_JOBS:]) >= _LEAST_JOBS:
            sizes = calibration.work(latest)
            self._work = Work(
                float(sizes.mean()), delay_in_order(sizes, calibration.estimates(latest)), context.hop
            )
        found = {backend: findings.get(backend, Finding()) for backend in several.backends}
        slots, auto = Counter(context.workers), sorted(several.auto)
        given = allowances(
            [found[backend].known(several.max_slots) for backend in auto],
            self._work,
            POLICIES[context.policy],
            fixed_slots=max((slots[backend] for backend in slots if backend not in several.auto), default=0),
            held_back_before=any(each.holds_back for each in self._allowances.values()),
        )
        self._allowances, self._max_slots = dict(zip(auto, given, strict=True)), several.max_slots
        members = (
            Member(
                found.get(backend, Finding()).likeliest,
                self._allowances.get(backend) or Allowance(count, count),
                calibration.speeds.get(backend, 1.0),
                backend in several.auto,
            )
            for backend, count in slots.items()
        )
        return tuple(members), self._allowances

    def due_for_probes(self) -> list[int]:
        """The backends that should get one job beyond their slots. The other rules send such anyway."""
        limited = {
            backend: its.slots
            for backend, its in self._allowances.items()
            if its.slots < self._max_slots and its.overlap in (Overlap.NONE, Overlap.AHEAD)
        }
        return self.studies.take_probes(limited)


def slot_speeds(members: Sequence[Member]) -> tuple[float, ...]:
    """Each slot's part of its backend's capacity, in the order in which a pool offers them."""
    most = max((member.allowance.slots for member in members), default=0)
    parts = [(member.allowance.slots, member.capacity / member.allowance.slots) for member in members]
    return tuple(speed for slot in range(most) for slots, speed in parts if slot < slots)
