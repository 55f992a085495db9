"""The studies of a pool's backends, which lend each other their evidence."""

import heapq
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from cardlb.distributions import Floats
from cardlb.learning.concurrency.study import Finding, Study
from cardlb.learning.concurrency.timeline import RUNNING, VISIT
from cardlb.learning.window import Rows

_MOST_REMEMBERED = 1000  # backends that have left
_MOST_WEIGHED = 8  # backends in one step, which bounds its cost. The others go by their fellows meanwhile
_LONG_QUEUE = 4  # jobs for each slot. Behind it a probe costs little, and may gain much


class Visits(NamedTuple):
    """Of the backends that may have several jobs at once."""

    ended: Rows = np.zeros(0, VISIT)
    running: Rows = np.zeros(0, RUNNING)
    waiting: int = 0  # jobs in the pool's queue


class TimesAlone(NamedTuple):
    numbers: Rows
    seconds: Floats
    revised: bool  # earlier jobs are among them, whose times were misread


class Studies:
    def __init__(self) -> None:
        self.findings: dict[int, Finding] = {}  # by backend. Some may come from saved state
        self._studies: dict[int, Study] = {}
        self._waiting = 0

    def observe(self, visits: Visits, estimates_of: Callable[[Rows], Floats]) -> TimesAlone:
        """`estimates_of` is given the numbers of jobs."""
        self._waiting, running, first_ends = visits.waiting, _by_backend(visits.running), {}
        for backend, ended in _by_backend(visits.ended).items():
            if backend not in self._studies:
                self._studies[backend] = Study(self.findings.get(backend))
            self._studies[backend].add(ended, running.get(backend, visits.running[:0])["start"])
            first_ends[backend] = float(ended["end"].min())
        changed = self._conclude({backend: self._studies[backend] for backend in first_ends}, estimates_of)
        for backend in changed:
            first_ends[backend] = min(first_ends[backend], self._studies[backend].evidence.true_since)
        parts = [self._studies[backend].times_alone(since) for backend, since in first_ends.items()]
        numbers, seconds = map(np.concatenate, zip(*parts, strict=True))
        return TimesAlone(numbers, seconds, bool(changed))

    def take_probes(self, slots: Mapping[int, int]) -> list[int]:
        """Those of these backends that are due one job beyond their slots."""
        studies, long_queue = self._studies, self._waiting > _LONG_QUEUE * sum(slots.values())
        return [
            each
            for each, count in slots.items()
            if each in studies and studies[each].take_probe(count, long_queue)
        ]

    def keep_only(self, backends: Collection[int]) -> None:
        """What was found of any other is remembered for a while, in case it comes back."""
        self._studies = {backend: study for backend, study in self._studies.items() if backend in backends}
        gone = [backend for backend in self.findings if backend not in backends]
        for backend in gone[:-_MOST_REMEMBERED]:
            del self.findings[backend]

    def _conclude(self, studies: Mapping[int, Study], estimates_of: Callable[[Rows], Floats]) -> list[int]:
        """Returns the backends whose likeliest concurrency has changed."""
        for study in heapq.nlargest(_MOST_WEIGHED, studies.values(), key=lambda study: study.need):
            study.weigh(estimates_of)
        all_scores = np.sum([study.evidence.scores for study in self._studies.values()], axis=0)
        changed = []
        for backend, study in studies.items():
            before = study.finding.likeliest
            study.conclude(all_scores - study.evidence.scores)
            self.findings[backend] = study.finding
            if study.finding.likeliest != before:
                changed.append(backend)
        return changed


def _by_backend(rows: Rows) -> dict[int, Rows]:
    rows = rows[np.argsort(rows["backend"], kind="stable")]
    backends, firsts = np.unique(rows["backend"], return_index=True)
    return dict(zip(backends.tolist(), np.split(rows, firsts[1:]), strict=False))
