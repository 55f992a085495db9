"""locust's master: deals out the schedule, starts the workers together, and merges their raw samples."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any
from uuid import uuid4

from gevent.event import Event
from locust.rpc import Message
from locust.runners import STATE_MISSING, MasterRunner

from cardlb.errors import InputError
from cardlb_loadtest.samples import Run, Samples
from cardlb_loadtest.shares import CLOCK, HALT, PREPARE, REPORT, START, Share, deal

_CLOCK_ROUNDS = 8
_HEAD_START_S = 0.25  # beyond the slowest round trip, for the order to start to reach everyone
_ANSWER_LIMIT_S = 30.0
_HALT_LIMIT_S = 5.0


class WorkerError(RuntimeError):
    """A locust worker dropped out before the test began."""


@dataclass
class _Hand:
    """One locust worker, as the master knows it."""

    share: Share
    answers: int = 0
    round_trip_s: float = math.inf
    clock_ahead_s: float = 0.0
    refusal: str | None = None
    ending: str | None = None  # "played", "halted" or "failed"


class Conductor:
    def __init__(self, runner: MasterRunner) -> None:
        self._runner = runner
        self._test = ""  # Late messages from an earlier test have another name.
        self._hands: dict[str, _Hand] = {}
        self._samples = Samples(0)
        self._news = Event()
        self.halted = False
        runner.register_message(REPORT, self._on_report)

    def play(self, run: Run, seed: int) -> list[str]:
        """Fill in `run.samples`, and return a warning for each worker that did not play all its share."""
        names = [name for name in self._runner.clients if self._present(name)]
        if not names:
            raise WorkerError("every locust worker has left: start one")
        self._test, self._samples = uuid4().hex, Samples(len(run.schedule))
        self._hands = dict(zip(names, map(_Hand, deal(len(run.schedule), len(names), seed)), strict=True))
        run.samples = [self._samples]
        self._prepare(run)
        if self.halted:
            return []
        start_s = time.monotonic() + _HEAD_START_S + max(hand.round_trip_s for hand in self._hands.values())
        for name, hand in self._hands.items():
            self._send(name, START, start_s=start_s + hand.clock_ahead_s)

        def ended() -> bool:
            # A missing worker may come back, so it is given up only when the others are done.
            return all(hand.ending or not self._present(name) for name, hand in self._hands.items())

        self._wait(lambda: self.halted or ended(), run.schedule.span_s + run.timeout_s + _ANSWER_LIMIT_S)
        for name in self._hands:
            self._send(name, HALT)
        self._wait(ended, _HALT_LIMIT_S)
        return self._losses()

    def _prepare(self, run: Run) -> None:
        target = {"url": run.urls[0], "timeout_s": run.timeout_s, "workers": run.schedule.workers}
        for name, hand in self._hands.items():
            self._send(name, PREPARE, jobs=hand.share.pack(run.schedule), **target)
        self._await_answers(1)
        for answered in range(1, 1 + _CLOCK_ROUNDS):
            for name in self._hands:
                self._send(name, CLOCK, asked_s=time.monotonic())
            self._await_answers(answered + 1)

    def _await_answers(self, count: int) -> None:
        def silent() -> list[str]:
            return [name for name, hand in self._hands.items() if hand.answers < count]

        self._wait(lambda: self.halted or not any(map(self._present, silent())), _ANSWER_LIMIT_S)
        for name, hand in self._hands.items():
            if hand.refusal:
                raise InputError(f"on locust worker {name}, {hand.refusal}")
        if silent() and not self.halted:
            raise WorkerError(f"locust worker {silent()[0]} does not answer: start it with this locustfile")

    def _on_report(self, msg: Message, **_: object) -> None:
        report, hand = msg.data, self._hands.get(msg.node_id)
        if hand is None or report["test"] != self._test:
            return
        if "outcomes" in report:
            hand.share.merge(report, self._samples)
            hand.ending = report["ending"]
        else:
            hand.answers += 1
            hand.refusal = report.get("refusal")
        if "clock_s" in report and (trip_s := time.monotonic() - report["asked_s"]) < hand.round_trip_s:
            # The worker read its clock within this trip, so the middle is wrong by half of it at most.
            hand.round_trip_s = trip_s
            hand.clock_ahead_s = report["clock_s"] - (report["asked_s"] + trip_s / 2)
        self._news.set()

    def _losses(self) -> list[str]:
        complete = ("played", "halted") if self.halted else ("played",)
        return [
            f"locust worker {name} was lost: {hand.share.unreported(self._samples)} of its "
            f"{len(hand.share.jobs)} jobs have no sample, so the load and the times read low"
            for name, hand in self._hands.items()
            if hand.ending not in complete
        ]

    def _present(self, name: str) -> bool:
        return name in self._runner.clients and self._runner.clients[name].state != STATE_MISSING

    def _send(self, name: str, kind: str, **fields: Any) -> None:
        self._runner.send_message(kind, {"test": self._test, **fields}, name)

    def _wait(self, met: Callable[[], bool], limit_s: float) -> None:
        deadline_s = time.monotonic() + limit_s
        while not met() and time.monotonic() < deadline_s:
            self._news.clear()
            self._news.wait(0.1)  # locust has no event for a worker that goes missing.
