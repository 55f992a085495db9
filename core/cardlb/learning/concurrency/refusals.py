"""Finds the number of jobs past which a backend refuses or fails, and notices when it no longer does."""

import math

import numpy as np

from cardlb.learning.window import Rows

_SPANS = (32, 128)  # of the latest jobs. The short one shows a limit that has only just come
_SURE = 6.0  # the logarithm of a ratio of likelihoods
_LEAST_FAILED_SHARE = 0.25  # of the jobs past a limit
_MOST_FAILED_SHARE_WITHIN = 0.2
_PASSES_TO_LIFT = 5  # probes in a row
_FIRST_PROBE_JOBS, _LAST_PROBE_JOBS = 50, 3200


class Refusals:
    def __init__(self, limit: int | None = None) -> None:
        self.limit = limit
        self._open, self._failed = np.zeros(0, np.int64), np.zeros(0, bool)
        self._passes = 0
        self._pause_jobs = _FIRST_PROBE_JOBS

    @property
    def jobs_between_probes(self) -> int:
        """A probe that fails costs a client its request, so each one doubles the pause."""
        return 1 if self._passes else self._pause_jobs

    def add(self, open_at_start: Rows, failed: Rows) -> None:
        self._open = np.append(self._open, open_at_start)[-_SPANS[-1] :]
        self._failed = np.append(self._failed, failed)[-_SPANS[-1] :]
        if self.limit is not None:
            self._judge_probes(failed[open_at_start > self.limit])
        if not failed.any():
            return
        sure, limit = max(_best_limit(self._open[-span:], self._failed[-span:]) for span in _SPANS)
        if sure > _SURE and limit < (self.limit or math.inf):
            self.limit, self._passes = limit, 0
        elif self.limit is not None and sure <= _SURE and self._fails_within(self.limit):
            self._lift()

    def _judge_probes(self, failed: Rows) -> None:
        if failed.any():
            self._passes, self._pause_jobs = 0, min(2 * self._pause_jobs, _LAST_PROBE_JOBS)
            return
        self._passes += len(failed)
        if self._passes >= _PASSES_TO_LIFT:
            self._lift()

    def _fails_within(self, limit: int) -> bool:
        """Then the failures have another cause, such as a limit on one client's rate."""
        within = self._failed[self._open <= limit][-_SPANS[0] :]
        return len(within) == _SPANS[0] and bool(within.mean() > _MOST_FAILED_SHARE_WITHIN)

    def _lift(self) -> None:
        self.limit, self._passes, self._pause_jobs = None, 0, _FIRST_PROBE_JOBS
        self._open, self._failed = self._open[:0], self._failed[:0]


def _best_limit(open_at_start: Rows, failed: Rows) -> tuple[float, int]:
    """How much better two rates of failure, within a limit and past it, fit than one. And that limit."""
    if not len(failed):
        return 0.0, 0
    jobs, bad = np.cumsum(np.bincount(open_at_start)), np.cumsum(np.bincount(open_at_start, failed))
    jobs_past, bad_past = jobs[-1] - jobs, bad[-1] - bad
    gain: Rows = _log_fit(bad, jobs) + _log_fit(bad_past, jobs_past) - _log_fit(bad[-1:], jobs[-1:])
    within, past = bad / np.maximum(jobs, 1), bad_past / np.maximum(jobs_past, 1)
    gain[(past < np.maximum(_LEAST_FAILED_SHARE, 4 * within)) | (jobs == 0)] = 0
    return float(gain.max()), int(gain.argmax())


def _log_fit(bad: Rows, jobs: Rows) -> Rows:
    """The likelihood of so many failures at their own rate."""
    rate = np.clip(bad / np.maximum(jobs, 1), 1e-12, 1 - 1e-12)
    return np.asarray(bad * np.log(rate) + (jobs - bad) * np.log1p(-rate))
