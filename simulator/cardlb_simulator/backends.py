"""A pool of backends that are not the paper's workers: the slots that each gets, and what they can do."""

from collections.abc import Sequence

from cardlb import rules
from cardlb.capacity.allowances import Known, Member, Work, allowances
from cardlb.policies import Policy


def is_ordinary(policy: Policy) -> bool:
    """Whether any balancer has it. There it sends every job at once, so that is what we are compared with."""
    return policy.counts_jobs or policy.rule in (rules.round_robin, rules.uniform_random)


def slot_owners(members: Sequence[Member]) -> list[int]:
    """The backend of each slot, in the proxy's order: every backend's first, then every second."""
    slots = [(slot, owner) for owner, each in enumerate(members) for slot in range(each.allowance.slots)]
    return [owner for _, owner in sorted(slots)]


def capacity_without_slots(members: Sequence[Member]) -> float:
    """The seconds of work that they do in a second under a backlog, if every job is sent at once."""
    return sum(each.speed * each.concurrency.throughput(each.concurrency.at_once) for each in members)


def allowed_afresh(members: Sequence[Member], work: Work, policy: Policy) -> tuple[Member, ...]:
    """With the slots that "auto" comes to for this pool, traffic and policy. Slots that are set stay."""
    automatic = [member for member in members if member.auto]
    if not automatic:
        return tuple(members)
    max_slots = max(member.allowance.most for member in automatic)  # one that may have fewer refuses more
    found = allowances(
        [Known(its.most, kind, its.most < max_slots) for kind, its, *_ in automatic],
        work,
        policy,
        fixed_slots=max((member.allowance.slots for member in members if not member.auto), default=0),
        held_back_before=any(member.allowance.holds_back for member in automatic),
    )
    fresh = iter(found)
    return tuple(member._replace(allowance=next(fresh)) if member.auto else member for member in members)
