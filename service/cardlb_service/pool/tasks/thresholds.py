"""CARD's thresholds for the tasks of a pool whose own policy holds jobs, and is the one that is tuned."""

from cardlb import Thresholds
from cardlb.distributions import Empirical
from cardlb.learning.learner import first_choice
from cardlb.learning.plan import Recent
from cardlb.lines.sent import STAND_IN
from cardlb.recipes import Traffic
from cardlb_service.config.settings import PoolSettings

_LATEST_JOBS = 5000


def stand_in_thresholds(settings: PoolSettings, recent: Recent | None) -> Thresholds | None:
    """With None, the least work left decides."""
    if pinned := settings.pinned(STAND_IN):
        return pinned if settings.params[STAND_IN].unit == "seconds" else None
    if recent is None or recent.useless_estimates:
        return None
    load = float(recent.sizes.mean() / recent.gaps.mean() / sum(recent.speeds))
    traffic = Traffic(Empirical(recent.estimates[-_LATEST_JOBS:]), load, recent.speeds)
    return first_choice(STAND_IN, traffic, len(recent.sizes)).thresholds(STAND_IN, traffic)
