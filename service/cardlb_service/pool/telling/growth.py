"""Tells a queue that only grows from one that swells and drains. It has no I/O, and time is an argument.

A spell in which jobs wait is cut into stretches, each long enough in both time and ended jobs. So one huge
job, or one burst, is a single stretch however many jobs pile up behind it. Below full load, most stretches
end with less waiting than they began with. A long run of the other kind is therefore overload.

Jobs and work are followed apart. Where small jobs go first, few jobs pile up but much work. Among replicas,
only the count is known for the whole pool.
"""

from typing import NamedTuple

_STRETCH_SECONDS = 4.0
_STRETCH_JOBS, _LONGEST_STRETCH_JOBS = 20, 1000
_STRETCHES_IN_A_SPELL = 16  # they lengthen with the spell, so that a slight overload stands out from chance
_RISES_NEEDED, _RISES_UNDONE_BY_A_FALL = 16, 3
_LEAST_BUSY_SHARE = 0.9  # of the slots, over a stretch. With less, it is not slots that are lacking
_OVER_BELOW = 0.5  # of the most that has waited


class Reading(NamedTuple):
    ended: int  # jobs, in all
    waiting: int
    waiting_work: float
    busy_share: float  # of the slots


class _Trend:
    def __init__(self, amount: float) -> None:
        self._last, self._peak, self._rises = amount, amount, 0
        self.growing = False

    def end_stretch(self, amount: float, busy: bool) -> None:
        rose, self._last = busy and amount > self._last, amount
        self._rises = self._rises + 1 if rose else max(self._rises - _RISES_UNDONE_BY_A_FALL, 0)
        if not busy:
            self.growing = False
        elif self._rises >= _RISES_NEEDED and not self.growing:
            self.growing, self._peak = True, amount

    def follow(self, amount: float) -> None:
        """A queue that has met a limit, or whose clients give up, has not recovered by staying level."""
        self._peak = max(self._peak, amount)
        if self.growing and amount < _OVER_BELOW * self._peak:
            self.growing, self._rises = False, 0


class _Spell:
    def __init__(self, now: float, reading: Reading) -> None:
        self.jobs, self.work = _Trend(reading.waiting), _Trend(reading.waiting_work)
        self._first_ended = reading.ended
        self._begin_stretch(now, reading)

    def observe(self, now: float, reading: Reading) -> None:
        self._readings += 1
        self._busy_sum += reading.busy_share
        if now >= self._until and reading.ended >= self._until_ended:
            busy = self._busy_sum >= _LEAST_BUSY_SHARE * self._readings
            self.jobs.end_stretch(reading.waiting, busy)
            self.work.end_stretch(reading.waiting_work, busy)
            self._begin_stretch(now, reading)
        self.jobs.follow(reading.waiting)
        self.work.follow(reading.waiting_work)

    def _begin_stretch(self, now: float, reading: Reading) -> None:
        jobs = (reading.ended - self._first_ended) // _STRETCHES_IN_A_SPELL
        self._until = now + _STRETCH_SECONDS
        self._until_ended = reading.ended + min(max(jobs, _STRETCH_JOBS), _LONGEST_STRETCH_JOBS)
        self._readings, self._busy_sum = 0, 0.0


class Growth:
    def __init__(self) -> None:
        self._spell: _Spell | None = None

    @property
    def only_grows(self) -> bool:
        return self._spell is not None and (self._spell.jobs.growing or self._spell.work.growing)

    def observe(self, now: float, reading: Reading) -> None:
        """Call it at even intervals."""
        if reading.waiting <= 0:
            self.forget()
        elif self._spell is None:
            self._spell = _Spell(now, reading)
        else:
            self._spell.observe(now, reading)

    def forget(self) -> None:
        self._spell = None
