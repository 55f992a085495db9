"""The raw outcome of each request to one target."""

import csv
import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import numpy as np

from cardlb.errors import InputError
from cardlb_loadtest.habits import Habits
from cardlb_loadtest.schedule import Schedule, tenant_key

REFUSALS = (429, 503)


class Samples:
    """Arrays in the schedule's order. Times count from the scheduled instant; NaN means "never"."""

    def __init__(self, jobs: int, impatient: bool = False) -> None:
        self.impatient = impatient  # Then a refusal, or a client that left, is a result and no failure.
        self.lag_s = np.full(jobs, np.nan)
        self.response_s = np.full(jobs, np.nan)
        self.status = np.zeros(jobs, np.int16)  # 0 without a whole reply
        self.cold_s = np.full(jobs, np.nan)  # as a test worker tells it; distributed runs do not gather it
        self.left = np.zeros(jobs, bool)  # Its client ran out of patience.
        self.failures: Counter[str] = Counter()


@dataclass
class Run:
    """One schedule, and what each target made of it."""

    schedule: Schedule
    urls: list[str]
    timeout_s: float
    method: str = "GET"
    habits: list[Habits] = field(default_factory=list)  # one for each URL, or none for the default
    samples: list[Samples] = field(default_factory=list)


def check_writable(path: Path, flag: str) -> None:
    """Find out before the test, and leave whatever is there untouched until it has ended."""
    try:
        existed = path.is_symlink() or path.exists()
        path.open("a").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise InputError(f"cannot write {str(path)!r} ({error.strerror}): choose another {flag}") from None


def write_csv(file: TextIO, schedule: Schedule, samples: Samples) -> None:
    columns = {
        "arrival_s": schedule.arrivals_s,
        "size_s": schedule.sizes_s,
        "tag": schedule.tags,
        "lag_s": samples.lag_s,
        "response_s": samples.response_s,
        "status": samples.status,
    }
    if samples.impatient:
        columns["left"] = samples.left.astype(np.int16)
    cells: dict[str, Iterable[object]] = {
        name: ("" if math.isnan(value) else value.item() for value in values)
        for name, values in columns.items()
    }
    if schedule.tenants:
        cells["tenant"] = map(tenant_key, schedule.tenants.owners)
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(cells)
    writer.writerows(zip(*cells.values(), strict=True))
