"""One backend's recent jobs, and what they have shown of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cardlb.capacity.allowances import Known
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.distributions import Floats
from cardlb.learning.concurrency.evidence import NO_SLOWING, Evidence
from cardlb.learning.concurrency.likelihood import log_likelihoods
from cardlb.learning.concurrency.refusals import Refusals
from cardlb.learning.concurrency.timeline import VISIT, Ending, Timeline
from cardlb.learning.window import Rows

_KEPT_JOBS = 512
_MOST_JOBS = 20_000  # are kept for the sake of a job that has run beside them all
_FITTED_JOBS = 480  # show how good the estimates are
_LEAST_FITTED_JOBS, _FITTED_JOBS_AFTER_CHANGE = 6, 24
_LEAST_GAP_SECONDS = (
    0.002  # between ends. At a higher rate, a queue may as well be the network's or the proxy's
)
_MOST_UNJUDGED_JOBS = 80
_JOBS_BETWEEN_PROBES, _JOBS_BETWEEN_PROBES_BEHIND_QUEUE, _JOBS_BETWEEN_PROBES_IN_DOUBT = 60, 12, 5


class Finding(NamedTuple):
    likeliest: Concurrency = NO_SLOWING
    at_most: Concurrency = NO_SLOWING  # the most that it may still prove able to do
    clear: bool = False  # else `likeliest` is little more than a guess
    most_open: int = 0  # jobs that it has had together
    refuses_past: int | None = None

    def differs_from(self, other: "Finding | None") -> bool:
        """Enough to be worth a new plan."""
        return other is None or self != other._replace(most_open=self.most_open)

    def known(self, max_slots: int) -> Known:
        """What its slots may rest on."""
        close = (
            self.at_most.cores == self.likeliest.cores
            and self.at_most.slowdown >= 0.6 * self.likeliest.slowdown
        )
        concurrency = self.likeliest._replace(at_once=self.at_most.at_once) if close else self.at_most
        unslowed = self.most_open if self.clear and self.likeliest == NO_SLOWING else 0
        refuses = self.refuses_past is not None and self.refuses_past < max_slots
        return Known(min(self.refuses_past or max_slots, max_slots), concurrency, refuses, unslowed)


class Study:
    def __init__(self, earlier: Finding | None = None) -> None:
        self.finding = earlier or Finding()
        self.evidence, self._refusals = Evidence(), Refusals(self.finding.refuses_past)
        if earlier and earlier.clear:
            self.evidence.assume(earlier.likeliest, earlier.at_most)
        self._visits = np.zeros(0, VISIT)
        self._running_since: Floats = np.zeros(0)
        self._most_open = self.finding.most_open
        self._judged = self._unjudged = self._since_probe = 0  # jobs
        self._probed_with = UNLIMITED  # jobs at once. A job that has met so many is judged with no delay
        self._probe_ended = False

    def add(self, visits: Rows, running_since: Floats) -> None:
        kept, self._running_since = self._visits[-_MOST_JOBS:], running_since
        needed_from = np.append(visits["start"], running_since).min()
        kept = kept[min(int(np.searchsorted(kept["end"], needed_from)), max(len(kept) - _KEPT_JOBS, 0)) :]
        every = np.concatenate([kept, visits])
        self._visits = every[np.argsort(every["end"], kind="stable")]
        open_at_start = self._timeline(visits).open_at_start(visits)
        self._most_open = max(self._most_open, int(open_at_start.max()))
        if open_at_start.max() >= self._probed_with:
            self._probe_ended, self._probed_with = True, UNLIMITED
        self._refusals.add(open_at_start, visits["ending"] == Ending.FAILED)
        self._unjudged += int(np.sum(visits["ending"] == Ending.SERVED))
        self._since_probe += len(visits)

    @property
    def need(self) -> float:
        """Of being weighed. Below 1, its new jobs are too few to be worth it."""
        if self._probe_ended:
            return _KEPT_JOBS * self._unjudged
        return self._unjudged / min(1 + self._judged // 8, _MOST_UNJUDGED_JOBS)

    def weigh(self, estimates_of: Callable[[Rows], Floats]) -> None:
        """Add the latest jobs to the evidence, if they are enough to be worth it."""
        if self.need < 1 or len(jobs := self._served()[-_FITTED_JOBS:]) < _LEAST_FITTED_JOBS:
            return
        since_change = int(np.sum(jobs["end"] >= self.evidence.true_since))
        jobs = jobs[-max(since_change, self._unjudged, _FITTED_JOBS_AFTER_CHANGE) :]
        judged, self._unjudged, self._probe_ended = min(self._unjudged, len(jobs)), 0, False
        self._judged += judged
        too_fast = np.ptp(jobs["end"]) < _LEAST_GAP_SECONDS * len(jobs)
        if not too_fast and self._timeline(jobs[-judged:]).most_open > 1:
            found = log_likelihoods(self._timeline(jobs), jobs, estimates_of(jobs["number"]), judged)
            self.evidence.add(found, float(jobs["end"][-judged]))

    def conclude(self, fellows: Floats) -> None:
        evidence = self.evidence
        evidence.judge(fellows)
        clear = evidence.is_clear(max(self._most_open, 2))
        self.finding = Finding(
            evidence.likeliest, evidence.at_most(), clear, self._most_open, self._refusals.limit
        )

    def times_alone(self, since: float) -> tuple[Rows, Floats]:
        """The numbers of the jobs that have been served since then, and what each would have taken."""
        jobs = self._served()
        jobs = jobs[jobs["end"] >= since]
        seconds = jobs["end"] - jobs["start"]
        at_once, cores, slowdown = self.evidence.likeliest
        if len(jobs) and self.evidence.likeliest != NO_SLOWING:
            found = self._timeline(jobs).accounts(jobs, at_once, np.array([[cores]]), np.array([[slowdown]]))
            seconds = np.where(found.possible, found.alone[0], seconds)
        return jobs["number"], seconds

    def take_probe(self, slots: int, long_queue: bool) -> bool:
        """Whether it is time to see what it does with one job more. The probe then counts as made."""
        if slots == self._refusals.limit:
            pause = self._refusals.jobs_between_probes
        elif self.evidence.may_do_more_with(slots + 1):
            pause = _JOBS_BETWEEN_PROBES_IN_DOUBT
        else:
            pause = _JOBS_BETWEEN_PROBES_BEHIND_QUEUE if long_queue else _JOBS_BETWEEN_PROBES
        due = self._since_probe >= pause
        if due:
            self._since_probe, self._probed_with = 0, slots + 1
        return due

    def _served(self) -> Rows:
        return np.asarray(self._visits[self._visits["ending"] == Ending.SERVED])

    def _timeline(self, jobs: Rows) -> Timeline:
        first = np.searchsorted(self._visits["end"], jobs["start"].min())
        return Timeline(self._visits[first:], self._running_since)
