"""How long a dead replica's job keeps its slot. Its worker may run on, and nobody is left to hear it end."""

from cardlb.learning.plan import Recent
from cardlb_service.config.settings import PoolSettings

_MARGIN_SECONDS = 1.0
_ENOUGH_JOBS, _UNINFORMED_SECONDS = 200, 60.0


def held_until(
    size: float, speed: float, started_at: float, now: float, recent: Recent | None, settings: PoolSettings
) -> float:
    """Until it has outlasted, by half, every recent job whose estimate was up to twice its own."""
    if settings.timeouts.orphan is not None:
        return started_at + settings.timeouts.orphan
    if settings.cancel:  # its connection has closed, which stops such a worker
        return now + _MARGIN_SECONDS
    longest = 2 * size
    if recent is not None:
        longest = max(longest, 1.5 * recent.sizes[recent.estimates <= 2 * size].max(initial=0.0))
    seconds = longest / speed + _MARGIN_SECONDS
    if recent is None or len(recent.sizes) < _ENOUGH_JOBS:
        seconds = max(seconds, _UNINFORMED_SECONDS)
    return started_at + min(seconds, settings.timeouts.reply)
