"""What a test worker really ran. Only it knows, since a job runs on when its client has left."""

import json
import time
from pathlib import Path
from typing import NamedTuple

from cardlb.errors import InputError
from cardlb_loadtest.job_line import Timing


class Ran(NamedTuple):
    job: int | None  # its X-Job-Number
    ended: float  # Unix time
    wait_s: float
    service_s: float


class JobLog:
    """Each line is appended in one write, so several workers may share a file."""

    def __init__(self, path: Path) -> None:
        try:
            self._file = path.open("ab", buffering=0)
        except OSError as error:
            raise InputError(f"cannot write {str(path)!r} ({error.strerror}): choose another --log") from None

    def add(self, number: str, timing: Timing) -> None:
        job = int(number) if number.isdecimal() and len(number) < 16 else None
        self._file.write(json.dumps(Ran(job, time.time(), *timing)._asdict()).encode() + b"\n")


def read_log(path: Path) -> list[Ran]:
    return [Ran(**json.loads(line)) for line in path.read_text().splitlines()]
