"""Logs when a source of warmth is found or dropped, and when one that the user named never comes."""

import logging
from collections.abc import Sequence

from cardlb.learning.warmth.study import Found
from cardlb.learning.warmth.words import describe, why_absent
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.sizing.marker import Marker

log = logging.getLogger("cardlb")

_JOBS_BEFORE_WARNING = 100


class WarmthChanges:
    def __init__(self, pool: str, marker: Marker) -> None:
        self._prefix, self._marker = "" if pool == DEFAULT_POOL else f"pool {pool}: ", marker
        self._measured: set[int] = set()
        self._warn_at: dict[int, float] = {}  # by a named source that no job has had: a count of jobs

    def tell(self, warm: Sequence[Found], jobs: int) -> None:
        before, self._measured = self._measured, {each.cost.source for each in warm if each.cost.measured}
        for found in warm:
            if found.cost.source in self._measured - before:
                log.info("%s%s", self._prefix, describe(found, self._marker.name_of(found.cost.source)))
        if before and not warm:
            log.info("%sjobs are no longer sent where they are warm", self._prefix)
        unseen = (each.cost.source for each in warm if each.warm_share is None and not each.cost.measured)
        self._warn_at = {source: self._warn_at.get(source, jobs + _JOBS_BEFORE_WARNING) for source in unseen}
        for source in [each for each, due in self._warn_at.items() if jobs >= due]:
            self._warn_at[source] = float("inf")
            log.warning(
                "%swarm names %s, but none of the last %d jobs had it. %s",
                self._prefix, self._marker.name_of(source), _JOBS_BEFORE_WARNING, why_absent(source),
            )  # fmt: skip
