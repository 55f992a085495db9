"""The least and the most that a job is likely to take, by how the estimates of its kind have fared."""

from collections.abc import Hashable

from cardlb.overload.spread import Factors, Spread
from cardlb_service.pool.ticket import Ticket
from cardlb_service.sizing.sizer import Sizer

_MOST_KINDS = 200
_UNKNOWN, _AS_TAGGED = Factors(), Factors(0.8, 1.5)  # the second is for tags whose unit the user has set


class Times:
    def __init__(self, sizer: Sizer) -> None:
        self._sizer = sizer
        self._spreads: dict[tuple[int, bool, Hashable], Spread] = {}

    def note(self, job: Ticket, seconds: float) -> None:
        """At speed 1."""
        if (spread := self._spreads.get(_kind_of(job))) is None:
            if len(self._spreads) >= _MOST_KINDS:
                del self._spreads[min(self._spreads, key=lambda kind: self._spreads[kind].count)]
            spread = self._spreads[_kind_of(job)] = Spread()
        spread.jobs.append((job.predicted or job.tag or 0.0, seconds))
        spread.count += 1

    def reconsider(self) -> None:
        for (_, predicted, _), spread in self._spreads.items():
            if not predicted:
                spread.reconsider()

    def forget(self, job: Ticket) -> None:
        """What is known of its kind."""
        self._spreads.pop(_kind_of(job), None)

    def factors(self, job: Ticket) -> Factors:
        kind, sizer = job.kind, self._sizer
        spread = self._spreads.get(_kind_of(job))
        known = spread and spread.factors(float if job.predicted else lambda tag: sizer.seconds(kind, tag))
        return known or (_AS_TAGGED if kind >= 0 and sizer.has_unit else _UNKNOWN)


def _kind_of(job: Ticket) -> tuple[int, bool, Hashable]:
    """A route's mean says little of a tenant that is not the one that floods it."""
    return job.kind, job.predicted > 0, job.tenant if job.sized_by_route else None
