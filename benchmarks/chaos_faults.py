"""The servers of chaos.py and the faults that it inflicts on them, one after another."""

import json
import random
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil
from harness import Rig

from cardlb_loadtest.testbed import local_url

_WORKERS = 5  # a good reload removes the last, or brings it back
_REPLY_TIMEOUT_S = 2.0


@dataclass(frozen=True)
class Outage:
    """A worker's death, or a freeze past the reply time-out. It lasts until the worker is healthy again."""

    began_at: float
    ended_at: float
    cause: str  # what the proxy may answer to the jobs that the worker held
    waiting: int  # in that worker's line, by the proxy's account


class Faults:
    def __init__(self, rig: Rig, policy: str, slots: int, seed: int) -> None:
        self._rig, self._policy, self._slots = rig, policy, slots
        self._draw = random.Random(seed)
        self._config = rig.folder / "cardlb.toml"
        self._ports = [rig.free_port() for _ in range(_WORKERS)]
        self._workers = {port: self._start_worker(port) for port in self._ports}
        self._listed = self._ports
        self._write_config()
        rig.wait_ready()
        self.proxy = rig.cardlb([], "--config", str(self._config))
        rig.wait_ready()
        self.kinds: dict[str, Callable[[], None]] = {
            "kills": partial(self._kill, frozen_s=0),
            "kills while frozen": partial(self._kill, frozen_s=0.3),
            "freezes": self._freeze,
            "freezes past the time-out": self._hang,
            "good reloads": self._reload,
            "bad reloads": self._reload_badly,
        }
        self._order = self._shuffled()
        self.counts: Counter[str] = Counter()
        self.outages: list[Outage] = []
        self.unheeded: list[str] = []  # what the proxy should have done in answer to a fault, and did not

    def inflict(self, until: threading.Event) -> None:
        while not until.wait(self._draw.uniform(0.05, 0.3)):
            kind = next(self._order)
            self.kinds[kind]()
            self.counts[kind] += 1

    def receipts(self) -> Counter[int]:
        """How often each request reached a worker, by the workers' own files."""
        files = self._rig.folder.glob("*.receipts")
        return Counter(int(line) for file in files for line in file.read_bytes().split())

    def _shuffled(self) -> Iterator[str]:
        """Every kind comes in the first round. The long freeze stalls the run, so it is rarer later."""
        kinds = list(self.kinds)
        yield from self._draw.sample(kinds, len(kinds))
        kinds += 2 * [kind for kind in kinds if self.kinds[kind] != self._hang]
        while True:
            yield from self._draw.sample(kinds, len(kinds))

    def _kill(self, frozen_s: float) -> None:
        port = self._draw.choice(self._listed)
        if frozen_s:  # lets a line build up behind it
            self._workers[port].suspend()
            time.sleep(frozen_s)
        waiting, began_at = self._waiting(port), time.monotonic()
        self._workers[port].kill()
        time.sleep(self._draw.uniform(0.05, 0.3))
        self._workers[port] = self._start_worker(port)
        self._rig.wait_ready()
        self._await_return()
        self.outages.append(Outage(began_at, time.monotonic(), "backend_closed", waiting))

    def _freeze(self) -> None:
        worker = self._workers[self._draw.choice(self._listed)]
        worker.suspend()
        time.sleep(self._draw.uniform(0.05, 0.4))
        worker.resume()

    def _hang(self) -> None:
        port = self._draw.choice(self._listed)
        self._workers[port].suspend()
        began_at = time.monotonic()
        time.sleep(_REPLY_TIMEOUT_S + 0.3)
        self._workers[port].resume()
        self._await_return()
        self.outages.append(Outage(began_at, time.monotonic(), "reply_timeout", 0))

    def _reload(self) -> None:
        self._listed = self._ports[:-1] if self._listed == self._ports else self._ports
        self._write_config()
        self.proxy.process.send_signal(signal.SIGHUP)
        self._expect("apply a good config", self._config_holds)

    def _reload_badly(self) -> None:
        refused = partial(self.proxy.metric, "cardlb_errors_total", cause="reload_refused")
        before, other = refused(), f'backends = ["{local_url(self._ports[0])}"]\n'
        mistakes = ["slots = 0", 'policy = "none such"', 'queue = "worker"', "[unclosed"]
        self._config.write_text(other + self._draw.choice(mistakes))
        self.proxy.process.send_signal(signal.SIGHUP)
        self._expect("refuse a bad config", lambda: refused() == before + 1 and self._config_holds())

    def _config_holds(self) -> bool:
        state = self.proxy.state()
        urls = [backend["url"] for backend in state["backends"]]
        return urls == [local_url(port) for port in self._listed] and state["policy"] == self._policy

    def _await_return(self) -> None:
        self._expect("take a worker back", lambda: all(b["healthy"] for b in self.proxy.state()["backends"]))

    def _expect(self, deed: str, done: Callable[[], bool]) -> None:
        deadline_s = time.monotonic() + 10
        while not done():
            if time.monotonic() > deadline_s:
                self.unheeded.append(deed)
                return
            time.sleep(0.05)

    def _waiting(self, port: int) -> int:
        backends = self.proxy.state()["backends"]
        return sum(backend["waiting"] for backend in backends if backend["url"] == local_url(port))

    def _start_worker(self, port: int) -> psutil.Process:
        script = Path(__file__).resolve().with_name("chaos_worker.py")
        command = [sys.executable, str(script), str(port), f"{port}.receipts"]
        return psutil.Process(self._rig.start_server("worker", command, local_url(port)).process.pid)

    def _write_config(self) -> None:
        self._config.write_text(f"""
            backends = {json.dumps([local_url(port) for port in self._listed])}
            policy = "{self._policy}"
            slots = {self._slots}
            timeouts.reply = {_REPLY_TIMEOUT_S}
            health.interval = 0.25
            health.ejection = 0.5
        """)
