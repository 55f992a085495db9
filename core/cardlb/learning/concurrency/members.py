"""From what has been found of a pool's backends to the slots that each gets, and to the pool's capacity."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cardlb.capacity.allowances import Allowance, Member, Work, allowances
from cardlb.learning.concurrency.study import Finding
from cardlb.policies import Policy


class Several(NamedTuple):
    """The backends that may have several jobs at once, whether they are in service or not."""

    backends: frozenset[int] = frozenset()
    auto: frozenset[int] = frozenset()  # those of them whose slots are to be learned
    max_slots: int = 1


def members_of(
    workers: Sequence[int],
    several: Several,
    findings: Mapping[int, Finding],
    speeds: Mapping[int, float],
    work: Work | None,
    policy: Policy,
    *,
    held_back_before: bool,
) -> dict[int, Member]:
    """`workers` has the backend of each slot in service. Those come first, and then the other "auto" ones."""
    slots, members = Counter(workers), {}
    for backend in [*slots, *sorted(several.auto - slots.keys())]:
        found = findings.get(backend, Finding()) if backend in several.backends else Finding()
        allowance = Allowance(slots[backend], slots[backend])
        members[backend] = Member(
            found.likeliest, allowance, speeds.get(backend, 1.0), backend in several.auto
        )
    auto = [backend for backend, member in members.items() if member.auto]
    known = [
        findings.get(backend, Finding()).known(several.max_slots, members[backend].speed * (backend in slots))
        for backend in auto
    ]
    given = allowances(
        known,
        work if slots else None,
        policy,
        fixed_slots=max((slots[backend] for backend in slots if backend not in several.auto), default=0),
        held_back_before=held_back_before,
    )
    return members | {
        each: members[each]._replace(allowance=its) for each, its in zip(auto, given, strict=True)
    }


def slot_speeds(members: Sequence[Member]) -> tuple[float, ...]:
    """Each slot's part of its backend's capacity, in the order in which a pool offers them."""
    most = max((member.allowance.slots for member in members), default=0)
    parts = [(member.allowance.slots, member.capacity / member.allowance.slots) for member in members]
    return tuple(speed for slot in range(most) for slots, speed in parts if slot < slots)
