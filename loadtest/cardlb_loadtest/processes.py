"""Child processes that end with their `with` block, whatever ends it."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

_STOP_GRACE_S = 3.0
# The user's own settings would change what a test measures.
_SETTINGS = ("CARDLB_", "LOCUST_")


class ProcessError(RuntimeError):
    """A child did not do its part. The message ends with its last output."""


@dataclass(frozen=True)
class Child:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def failure(self, what: str) -> ProcessError:
        last_lines = self.log.read_text(errors="replace").splitlines()[-20:]
        return ProcessError("\n".join([f"{self.name} {what}. Its last output:", *last_lines]))


class Processes:
    """Children run in `folder`, a temporary one that also takes their output."""

    def __enter__(self) -> Self:
        self._children: list[Child] = []
        self._cleanup = contextlib.ExitStack()
        if threading.current_thread() is threading.main_thread():
            # These signals would end the interpreter without unwinding, and leave the children.
            for stop in (signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(stop) == signal.SIG_DFL:
                    signal.signal(stop, lambda number, _: sys.exit(128 + number))
                    self._cleanup.callback(signal.signal, stop, signal.SIG_DFL)
        self.folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="cardlb-")))
        self._cleanup.callback(self._stop_all)
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def start(self, name: str, command: Sequence[str], hears_ctrl_c: bool = True) -> Child:
        log = self.folder / f"{len(self._children)}.log"
        environment = {key: value for key, value in os.environ.items() if not key.startswith(_SETTINGS)}
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=None if hears_ctrl_c else 0,
            )
        self._children.append(Child(name, process, log))
        return self._children[-1]

    def _stop_all(self) -> None:
        processes = [child.process for child in reversed(self._children)]
        deadline_s = time.monotonic() + _STOP_GRACE_S
        try:
            for process in processes:
                process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                for process in processes:
                    process.wait(deadline_s - time.monotonic())
        finally:  # A second Ctrl-C only shortens the wait.
            for process in processes:
                process.kill()
            for process in processes:
                process.wait()
