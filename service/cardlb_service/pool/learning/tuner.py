"""The proxy's end of the tuner process, which keeps numba, and any crash in it, out of the proxy."""

import asyncio
import contextlib
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any, Literal

COMMAND = (sys.executable, "-P", "-m", "cardlb_simulator.online")
_PATIENCE_SECONDS = 600
_REST_AFTER_FAILURE_SECONDS = 30
_BURST_CPU_SECONDS = 10.0  # may be spent at once, which covers compiling on a first start
_FITTING_CPU_SECONDS = 5.0

Task = Literal["review", "what_if", "staffing", "fit"]


class TunerError(Exception):
    pass


class _Process:
    """One call at a time. It starts at the first, and again after a failure."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._lock = asyncio.Lock()

    async def call(self, name: Task, arguments: tuple[Any, ...]) -> tuple[Any, float]:
        """The answer, and the CPU seconds that it took."""
        async with self._lock:
            try:
                async with asyncio.timeout(_PATIENCE_SECONDS):
                    return await asyncio.to_thread(self._exchange, self._started(), name, arguments)
            except (OSError, EOFError, pickle.UnpicklingError) as error:
                fate = f"failed ({type(error).__name__}: {error})" if self._process else "was stopped"
                self.close()
                raise TunerError(f"the tuner process {fate}") from None
            except asyncio.CancelledError:
                self.close()  # or the next call would get this one's answer
                raise

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.wait()
            if not self._lock.locked():  # else a thread is reading, and closes the pipes when that fails
                _close_pipes(process)

    def _started(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            # Its own process group spares it the terminal's Ctrl-C, which is the proxy's to act on.
            self._process = subprocess.Popen(
                COMMAND, stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
            )
        return self._process

    @staticmethod
    def _exchange(process: subprocess.Popen[bytes], name: str, arguments: tuple[Any, ...]) -> Any:
        assert process.stdin is not None and process.stdout is not None
        try:
            pickle.dump((name, arguments), process.stdin, pickle.HIGHEST_PROTOCOL)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except BaseException:
            _close_pipes(process)
            raise


def _close_pipes(process: subprocess.Popen[bytes]) -> None:
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


class TunerProcesses:
    """All pools share them. Trees are fitted in their own, so that they never wait for a long search."""

    def __init__(self) -> None:
        self._simulating, self._fitting = _Process(), _Process()

    async def call(self, name: Task, arguments: tuple[Any, ...]) -> tuple[Any, float]:
        return await (self._fitting if name == "fit" else self._simulating).call(name, arguments)

    def close(self) -> None:
        self._simulating.close()
        self._fitting.close()


class Tuner:
    """One pool's use of the processes, within its budget."""

    def __init__(self, process: TunerProcesses, clock: Callable[[], float], cpu_share: float = 0.1) -> None:
        self._process, self._clock, self.cpu_share = process, clock, cpu_share
        self._paid_off_at = 0.0  # when the budget will have made up for the CPU time used
        self._broken_until = 0.0
        self.cpu_seconds = 0.0

    @property
    def rested(self) -> bool:
        return self._may_start(_BURST_CPU_SECONDS)

    @property
    def may_fit(self) -> bool:
        """A part of the budget is for fits alone: they are short, and thresholds rest on their estimates."""
        return self._may_start(_BURST_CPU_SECONDS + _FITTING_CPU_SECONDS)

    def _may_start(self, credit: float) -> bool:
        now = self._clock()
        return (self._paid_off_at - now) * self.cpu_share <= credit and now >= self._broken_until

    async def call(self, name: Task, *arguments: Any) -> Any:
        try:
            answer, cpu_seconds = await self._process.call(name, arguments)
        except TunerError:
            self._broken_until = self._clock() + _REST_AFTER_FAILURE_SECONDS
            raise
        self.cpu_seconds += cpu_seconds
        self._paid_off_at = max(self._paid_off_at, self._clock()) + cpu_seconds / self.cpu_share
        return answer
