"""Runs locust on a schedule. It is a subprocess because importing it patches the whole interpreter."""

import contextlib
import pickle
import shlex
import subprocess
import sys
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import urlsplit

from cardlb.errors import InputError
from cardlb_loadtest.client import Client
from cardlb_loadtest.habits import Habits
from cardlb_loadtest.processes import Child, Processes
from cardlb_loadtest.samples import Run, Samples
from cardlb_loadtest.scenario import DEFAULT_TIMEOUT_S, require_within
from cardlb_loadtest.schedule import Schedule

LOCUSTFILE = Path(__file__).with_name("locustfile.py")
# These lie in a temporary folder that only this user can read or write.
RUN_FILE = "run.pickle"
PROGRESS_FILE = "progress"
STOPPED_FILE = "stopped.pickle"
_STOP_LIMIT_S = 10


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a test, and `samples` holds what it had measured."""

    def __init__(self, samples: list[Samples]) -> None:
        self.samples = samples


def require_locust() -> None:
    if find_spec("locust") is None:
        raise InputError(
            f"this command needs locust: run {shlex.quote(sys.executable)} -m pip install locust"
        )


def prepare_run(
    schedule: Schedule,
    urls: Sequence[str],
    timeout_s: float,
    method: str = "GET",
    habits: Sequence[Habits] = (),
) -> Run:
    require_within("--timeout", timeout_s, 1e-3, 1e6)
    for own in habits:
        own.check(timeout_s)
    for url in urls:
        client = Client(url, method)
        if schedule.requests and urlsplit(url).query:
            raise InputError(
                f"recorded requests bring their own queries: drop the ? and the rest from {url!r}"
            )
        client.check()
    return Run(schedule, list(urls), timeout_s, method, list(habits))


def send_schedule(
    schedule: Schedule,
    urls: Sequence[str],
    timeout_s: float = DEFAULT_TIMEOUT_S,
    on_progress: Callable[[float], None] = lambda share: None,
    method: str = "GET",
    habits: Sequence[Habits] = (),
) -> list[Samples]:
    """Send the whole schedule to each URL, side by side. `on_progress` gets the share that has ended."""
    require_locust()
    return send_run(prepare_run(schedule, urls, timeout_s, method, habits), on_progress)


def send_run(run: Run, on_progress: Callable[[float], None]) -> list[Samples]:
    requests = len(run.schedule) * len(run.urls)
    with Processes() as processes:
        folder = processes.folder
        (folder / RUN_FILE).write_bytes(pickle.dumps(run))
        command = [sys.executable, "-m", "locust", "-f", str(LOCUSTFILE), "--run-folder", str(folder)]
        flags = ["--headless", "--users", "1", "--only-summary", "--exit-code-on-error", "0"]
        locust = processes.start("locust", command + flags, hears_ctrl_c=False)
        try:
            while locust.process.poll() is None:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    locust.process.wait(0.5)
                # The file is missing at first, and empty while it is being written.
                with contextlib.suppress(FileNotFoundError, ValueError):
                    on_progress(int((folder / PROGRESS_FILE).read_text()) / requests)
        except KeyboardInterrupt:
            if samples := _stop_early(locust, folder):
                raise Interrupted(samples) from None
            raise
        played: Run = pickle.loads((folder / RUN_FILE).read_bytes())
        if not played.samples:
            raise locust.failure("ended before the test did")
    on_progress(1.0)
    return played.samples


def _stop_early(locust: Child, folder: Path) -> list[Samples]:
    """Empty if the test had not begun."""
    locust.process.terminate()
    try:
        locust.process.wait(_STOP_LIMIT_S)
        samples: list[Samples] = pickle.loads((folder / STOPPED_FILE).read_bytes())
    except (subprocess.TimeoutExpired, FileNotFoundError):
        return []
    return samples
