"""A locust worker: plays the share that the master deals it, and reports each sample as it goes."""

import gc
import logging
import time
from typing import Any

import gevent
import numpy as np
from gevent.pool import Group
from locust.rpc import Message
from locust.runners import WorkerRunner

from cardlb.errors import InputError
from cardlb_loadtest.generator import prepare_run
from cardlb_loadtest.player import Player
from cardlb_loadtest.samples import Run
from cardlb_loadtest.shares import CLOCK, HALT, PREPARE, REPORT, START, pack_report, unpack_share

logger = logging.getLogger("cardlb")

_REPORT_INTERVAL_S = 0.5  # the most of its past that a worker takes with it when it dies


class SharePlayer:
    def __init__(self, runner: WorkerRunner) -> None:
        self._runner = runner
        self._prepared: dict[str, Run] = {}
        self._playing = Group()
        # Connecting may take seconds, in which locust must go on hearing its master.
        runner.register_message(PREPARE, self._prepare, concurrent=True)
        runner.register_message(CLOCK, self._tell_time)
        runner.register_message(START, self._start)
        runner.register_message(HALT, self.halt)

    def halt(self, **_: object) -> None:
        self._playing.kill()

    def _prepare(self, msg: Message, **_: object) -> None:
        self.halt()
        order, refusal = msg.data, None
        try:
            schedule = unpack_share(order["jobs"], order["workers"])
            self._prepared = {order["test"]: prepare_run(schedule, [order["url"]], order["timeout_s"])}
        except InputError as error:
            refusal = str(error)
        # A full collection over locust's own objects would stall arrivals for tens of milliseconds.
        gc.freeze()
        self._report(order["test"], refusal=refusal)

    def _tell_time(self, msg: Message, **_: object) -> None:
        self._report(msg.data["test"], asked_s=msg.data["asked_s"], clock_s=time.monotonic())

    def _start(self, msg: Message, **_: object) -> None:
        test = msg.data["test"]
        self._playing.spawn(self._play, test, self._prepared.pop(test), msg.data["start_s"])

    def _play(self, test: str, run: Run, start_s: float) -> None:
        fresh: list[int] = []
        player = Player(run, self._runner.environment.events.request, fresh.append)
        (samples,) = run.samples
        playing, ending = gevent.spawn(player.play, start_s), "halted"
        try:
            while not gevent.wait([playing], timeout=_REPORT_INTERVAL_S):
                report = pack_report(samples, fresh)
                fresh.clear()
                self._report(test, ending=None, **report)
            ending = "played" if playing.successful() else "failed"
        finally:
            playing.kill()
            logger.info("%d of this worker's %d jobs have ended", player.ended, len(run.schedule))
            self._flush_locusts_statistics()
            # All again, which adds the unanswered and makes up for any report that went astray.
            self._report(test, ending=ending, **pack_report(samples, np.arange(len(run.schedule))))

    def _flush_locusts_statistics(self) -> None:
        """A master that quits waits only half a second for them, and a busy worker would be too late."""
        runner, statistics = self._runner, dict[str, Any]()
        gather = runner.environment.events.report_to_master
        gather.fire(client_id=runner.client_id, data=statistics)  # type: ignore[no-untyped-call]
        runner.send_message("stats", statistics)

    def _report(self, test: str, **fields: Any) -> None:
        self._runner.send_message(REPORT, {"test": test, **fields})
