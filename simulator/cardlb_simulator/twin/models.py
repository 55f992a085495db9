"""Picks the fastest model that is right for a policy and a pool."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from cardlb import Thresholds
from cardlb.capacity.allowances import Member
from cardlb.learning.slot_planner import slot_speeds
from cardlb.policies import Policy
from cardlb_simulator.backends import is_ordinary, slot_owners
from cardlb_simulator.twin.batches import Model
from cardlb_simulator.twin.concurrent.held import HeldForSlots
from cardlb_simulator.twin.concurrent.lines import SlotLines
from cardlb_simulator.twin.concurrent.ordinary import OrdinaryBalancer
from cardlb_simulator.twin.exact import ExactModel
from cardlb_simulator.twin.held import HeldModel
from cardlb_simulator.twin.lines import LineModel


@dataclass(frozen=True)
class Setting:
    """What a model needs besides a policy and jobs."""

    speeds: Sequence[float]
    overrun: float = 0.0  # see cardlb.ledger.work_left; 0 says that estimates are exact
    max_wait: float = math.inf  # a held job that has waited this long goes next
    send_at_once: bool = False  # workers queue for themselves, so no job can move
    # For a pool that is not of the paper's workers. `speeds` is then as `slot_speeds` gives it.
    members: tuple[Member, ...] = ()
    hop: float = 0.0  # the seconds of each size that a job spends on its way to a member, and back
    always_in_slots: bool = False  # ordinary balancers keep to the members' slots too, as in the proxy

    def of_members(self, members: tuple[Member, ...]) -> "Setting":
        return replace(self, speeds=slot_speeds(members), members=members)


def new_model(policy: Policy, thresholds: Thresholds, setting: Setting) -> Model:
    policy.check(thresholds, len(setting.speeds))
    return (_of_members if setting.members else _of_workers)(policy, thresholds, setting)


def _of_workers(policy: Policy, thresholds: Thresholds, setting: Setting) -> Model:
    if policy.holding:
        return HeldModel(policy.holding, thresholds, setting.speeds, setting.overrun, setting.max_wait)
    if setting.overrun or policy.counts_jobs or set(setting.speeds) != {1}:
        return LineModel(policy, thresholds, setting.speeds, setting.overrun, setting.send_at_once)
    return ExactModel(policy, thresholds, len(setting.speeds))


def _of_members(policy: Policy, thresholds: Thresholds, setting: Setting) -> Model:
    members, hop = setting.members, setting.hop
    if is_ordinary(policy) and not setting.always_in_slots:
        if hop or any(member.concurrency.at_once > 1 for member in members):
            return OrdinaryBalancer(policy, members, hop)
        return _of_workers(policy, thresholds, replace(setting, speeds=[each.speed for each in members]))
    if _slots_act_as_workers(policy, setting):
        speeds = [members[owner].speed for owner in slot_owners(members)]
        return _of_workers(policy, thresholds, replace(setting, speeds=speeds))
    if policy.holding:
        return HeldForSlots(policy.holding, thresholds, members, hop, setting.overrun, setting.max_wait)
    return SlotLines(policy, thresholds, members, hop, setting.overrun, setting.send_at_once)


def _slots_act_as_workers(policy: Policy, setting: Setting) -> bool:
    """Whether each slot runs its job as if alone, and it makes no difference whose slot it is."""
    members = setting.members
    if any(each.concurrency.throughput(each.allowance.slots) < each.allowance.slots for each in members):
        return False
    if policy.holding:
        if any(member.allowance.overlap for member in members):
            return False
    elif setting.send_at_once and (setting.hop or any(each.concurrency.at_once > 1 for each in members)):
        return False
    goes_by_backend = policy.follows_load and 1 < len(members) < len(setting.speeds)
    return not goes_by_backend or bool(policy.holding and len({member.speed for member in members}) == 1)
