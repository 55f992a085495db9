"""Picks the fastest model that is right for a policy and a pool."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cardlb import Thresholds
from cardlb.policies import Policy
from cardlb_simulator.twin.batches import Model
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


def new_model(policy: Policy, thresholds: Thresholds, setting: Setting) -> Model:
    policy.check(thresholds, len(setting.speeds))
    if policy.holding:
        return HeldModel(policy.holding, thresholds, setting.speeds, setting.overrun, setting.max_wait)
    if setting.overrun or policy.counts_jobs or set(setting.speeds) != {1}:
        return LineModel(policy, thresholds, setting.speeds, setting.overrun, setting.send_at_once)
    return ExactModel(policy, thresholds, len(setting.speeds))
