"""Keeps the sources of warmth that are in force: it searches for new ones, and measures them all again."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.warmth.fit import Fit, Jobs, evidence, fit
from cardlb.learning.warmth.samples import KEEPS, KEPT_JOBS, Sample, Samples, Start
from cardlb.learning.window import Rows
from cardlb.warmth.marks import PREFIX, ColdCost

MOST_FOUND = 3
_LEAST_JOBS, _LATEST_JOBS, _MOST_JOBS_BETWEEN_REVIEWS = 12, 600, 200
# Odds of about 1,800 to 1. Many sources are judged many times, and one could pass by chance.
_SURE = 7.5
_PREFIX_IS_LIKELIER = 2.0  # than some field, in the same logarithm: most servers of text cache its beginning
_WORTH_FINDING, _WORTH_KEEPING = 0.02, 0.005  # of the mean job: what the choice of backend decides
_CLOSE = 0.3  # a new measurement counts if its error is under this share of the cost
_CHANGE = 0.03  # a smaller share is not worth a new plan
_SEARCH_JOBS, _SEARCH_EVERY_JOBS = 600, 3000  # all of the first round is searched
_MOST_UNKNOWN_JOBS = 32
_GUESSED_TEXT_BYTES, _GUESSED_TEXTS = 2048, 16

# From jobs' numbers to their times at speed 1 (NaN if they were not served), and their estimates.
Times = Callable[[Rows], tuple[Floats, Floats]]


class WarmSetting(NamedTuple):
    """The user's setting."""

    search: bool = False
    named: tuple[int, ...] = ()


class Found(NamedTuple):
    cost: ColdCost
    cold_seconds: float = 0.0  # for the mean job, on a backend that has none of it
    warm_share: float | None = None  # of recent starts: those that found at least half of it there


class WarmStudy:
    def __init__(self) -> None:
        self.found: dict[int, Found] = {}  # by source. Some may come from saved state
        self._wanted = WarmSetting()
        self._samples = Samples()
        self._jobs = self._starts = self._reviewed_at = 0

    @property
    def searches(self) -> bool:
        """After the first jobs, stretches of the traffic will do."""
        in_stretch = self._jobs < _SEARCH_EVERY_JOBS or self._jobs % _SEARCH_EVERY_JOBS < _SEARCH_JOBS
        return self._wanted.search and in_stretch and len(self.found) < MOST_FOUND

    def follow(self, wanted: WarmSetting, backends: Collection[int], mean_seconds: float) -> None:
        """A named source counts at once: a cold job is guessed to take twice as long."""
        self._wanted = wanted
        self._samples.keep_only(backends)
        if not wanted.search:
            measured = {source: its for source, its in self.found.items() if its.cost.measured}
            self.found = {
                source: measured.get(source) or self._guess(source, mean_seconds) for source in wanted.named
            }
        else:
            self.found = {source: its for source, its in self.found.items() if its.cost.measured}

    def observe(self, arrivals: int, starts: Sequence[Start]) -> tuple[Rows, Floats]:
        """Returns the numbers of these jobs, and the seconds that each spent on being cold."""
        searched, self._jobs = self.searches, self._jobs + arrivals
        if searched and not self.searches:
            self._samples.forget(but=self.found)
        for start in starts:
            marks = (
                start.marks
                if self.searches
                else {each: start.marks[each] for each in self.found if each in start.marks}
            )
            self._samples.add(start._replace(marks=marks), self.found)
        self._starts += len(starts)
        numbers = np.unique(np.array([start.number for start in starts], np.int64))
        return numbers, self._cold_seconds(numbers, len(starts))

    def review(self, times: Times) -> tuple[Rows, Floats] | None:
        """If what is in force has changed: as `observe`, for all jobs that are still known."""
        if self._starts < self._reviewed_at + min(max(self._starts // 10, 6), _MOST_JOBS_BETWEEN_REVIEWS):
            return None
        self._reviewed_at, before = self._starts, {source: its.cost for source, its in self.found.items()}
        for source in before:
            self._measure_again(source, times)
        if self.searches:
            self._search(times)
        if before == {source: its.cost for source, its in self.found.items()}:
            return None
        numbers = np.unique(
            np.concatenate([self._samples.latest(each).numbers for each in {*before, *self.found}])
        )
        return numbers, self._cold_seconds(numbers, KEPT_JOBS)

    def _search(self, times: Times) -> None:
        """One source at a time, since another may only be telling the same."""
        candidates = {
            each: self._jobs_of(each, times, KEPT_JOBS) for each in self._samples if each not in self.found
        }
        scores = {source: evidence(jobs) for source, jobs in candidates.items() if jobs}
        if PREFIX in scores:
            scores[PREFIX] += _PREFIX_IS_LIKELIER
        sure = sorted(
            (source for source in scores if scores[source] >= _SURE), key=lambda each: -scores[each]
        )
        for source in sure[:MOST_FOUND]:
            jobs = candidates[source]
            result = jobs and fit(jobs)
            if (
                jobs
                and result
                and result.seconds > 2 * result.error
                and _matters(result, jobs, _WORTH_FINDING)
            ):
                self._put_in_force(ColdCost(source, result.seconds, result.keeps))
                return

    def _measure_again(self, source: int, times: Times) -> None:
        """Good placing leaves few cold starts to learn from, and then what is known stays."""
        cost = self.found[source].cost
        # Nobody knows what a backend held before its first jobs, as after a restart of the proxy.
        unknown, keeps = min(2 * cost.keeps, _MOST_UNKNOWN_JOBS), cost.keeps if cost.measured else None
        for count in (_LATEST_JOBS, KEPT_JOBS):
            jobs = self._jobs_of(source, times, count, unknown)
            if not jobs or not (result := fit(jobs, keeps)) or not _is_news(result, cost):
                continue
            if result.seconds > 2 * result.error and _matters(result, jobs, _WORTH_KEEPING):
                moved = abs(result.seconds - cost.seconds) > _CHANGE * cost.seconds
                if moved or result.keeps != cost.keeps or not cost.measured:
                    cost = ColdCost(source, result.seconds, result.keeps)
            elif source in self._wanted.named:  # it still settles ties, and is still measured
                cost = ColdCost(source, min(cost.seconds, result.error / 10), cost.keeps)
            else:
                del self.found[source]
                self._samples.forget(but=set(self._samples) - {source})  # or its old jobs would bring it back
                return
            break
        self._put_in_force(cost)

    def _put_in_force(self, cost: ColdCost) -> None:
        sample = self._samples.latest(cost.source, _LATEST_JOBS)
        if not len(sample.numbers):
            return
        warm = sample.here[:, KEEPS.index(cost.keeps)] <= sample.whole / 2
        self.found[cost.source] = Found(cost, cost.seconds * float(sample.whole.mean()), float(warm.mean()))

    def _guess(self, source: int, mean_seconds: float) -> Found:
        before = self.found.get(source)
        whole = self._samples.latest(source, _LATEST_JOBS).whole
        amount = float(whole.mean()) if len(whole) else _GUESSED_TEXT_BYTES if source == PREFIX else 1
        cost = ColdCost(
            source, mean_seconds / amount, _GUESSED_TEXTS if source == PREFIX else 1, measured=False
        )
        if before and 2 / 3 < before.cost.seconds / (cost.seconds or 1) < 1.5:
            return before
        return Found(cost, mean_seconds, before.warm_share if before else None)

    def _jobs_of(self, source: int, times: Times, count: int, unknown: int = 0) -> Jobs | None:
        """Of the latest starts, but for so many `unknown` first ones on each backend."""
        sample = self._samples.latest(source, count)
        if len(sample.numbers) < _LEAST_JOBS or np.array_equal(sample.here, sample.elsewhere):
            return None
        seconds, estimates = times(sample.numbers)
        last_tries = len(seconds) - 1 - np.unique(sample.numbers[::-1], return_index=True)[1]
        kept = last_tries[~np.isnan(seconds[last_tries]) & (sample.before[last_tries] >= unknown)]
        if len(kept) < _LEAST_JOBS:
            return None
        others = self._cold_seconds(sample.numbers[kept], KEPT_JOBS, but=source)
        return Jobs(Sample(*(each[kept] for each in sample)), seconds[kept] - others, estimates[kept])

    def _cold_seconds(self, numbers: Rows, latest: int, but: int | None = None) -> Floats:
        """`numbers` is sorted, and is of jobs among the `latest` starts."""
        total = np.zeros(len(numbers))
        for source, (cost, *_) in self.found.items():
            if source != but and cost.measured and len(numbers):
                sample, seconds = self._samples.latest(source, latest), np.zeros(len(numbers))
                places = np.minimum(np.searchsorted(numbers, sample.numbers), len(numbers) - 1)
                known = numbers[places] == sample.numbers
                seconds[places[known]] = cost.seconds * sample.here[known, KEEPS.index(cost.keeps)]
                total += seconds
        return total


def _is_news(result: Fit, cost: ColdCost) -> bool:
    """It is close enough to go by, or at least shows that the cost is less than was thought."""
    is_close = result.error < _CLOSE * max(cost.seconds, result.seconds)
    return is_close or result.seconds + 2 * result.error < cost.seconds


def _matters(result: Fit, jobs: Jobs, share: float) -> bool:
    return result.at_stake > share * float(jobs.seconds.mean())
