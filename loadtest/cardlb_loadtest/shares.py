"""A schedule dealt out among locust's workers, and their samples put back together. It knows no locust.

Messages hold numbers, text and bytes only: locust's port takes any caller, so nothing is unpickled.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cardlb_loadtest.samples import Samples
from cardlb_loadtest.schedule import Schedule

PREPARE, CLOCK, START, HALT, REPORT = (
    f"cardlb_{name}" for name in ("prepare", "clock", "start", "halt", "report")
)
Positions = NDArray[np.intp]

_JOB = np.dtype([("arrival_s", "<f8"), ("size_s", "<f8"), ("tag", "<f8")])
_OUTCOME = np.dtype([("job", "<u4"), ("lag_s", "<f8"), ("response_s", "<f8"), ("status", "<i2")])


@dataclass
class Share:
    """The master's record of one locust worker's jobs."""

    jobs: Positions  # in the whole schedule
    failures: Counter[str] = field(default_factory=Counter)

    def pack(self, schedule: Schedule) -> bytes:
        rows = np.empty(len(self.jobs), _JOB)
        rows["arrival_s"] = schedule.arrivals_s[self.jobs]
        rows["size_s"] = schedule.sizes_s[self.jobs]
        rows["tag"] = schedule.tags[self.jobs]
        return rows.tobytes()

    def merge(self, report: Mapping[str, Any], whole: Samples) -> None:
        """A job or a failure that is reported twice counts once."""
        rows = np.frombuffer(report["outcomes"], _OUTCOME)
        jobs = self.jobs[rows["job"]]
        whole.lag_s[jobs] = rows["lag_s"]
        whole.response_s[jobs] = rows["response_s"]
        whole.status[jobs] = rows["status"]
        failures = Counter[str](report["failures"])
        whole.failures += failures - self.failures
        self.failures |= failures

    def unreported(self, whole: Samples) -> int:
        return int(np.isnan(whole.lag_s[self.jobs]).sum())


def deal(jobs: int, hands: int, seed: int) -> list[Share]:
    """At random and not in turn, so each share is Poisson too: a late or lost worker leaves the sum so."""
    owners = np.random.default_rng([seed, hands]).integers(hands, size=jobs)
    ends = np.cumsum(np.bincount(owners, minlength=hands))
    return [Share(own) for own in np.split(np.argsort(owners, kind="stable"), ends[:-1])]


def unpack_share(packed: bytes, workers: int) -> Schedule:
    rows = np.frombuffer(packed, _JOB)
    return Schedule(rows["arrival_s"], rows["size_s"], rows["tag"], workers)


def pack_report(samples: Samples, jobs: Sequence[int] | Positions) -> dict[str, Any]:
    """The outcomes of these jobs of a share, and all its failures so far."""
    rows = np.empty(len(jobs), _OUTCOME)
    rows["job"] = jobs
    rows["lag_s"] = samples.lag_s[rows["job"]]
    rows["response_s"] = samples.response_s[rows["job"]]
    rows["status"] = samples.status[rows["job"]]
    return {"outcomes": rows.tobytes(), "failures": dict(samples.failures)}
