"""Open-loop load for locust: `locust -f "$(cardlb loadtest --locustfile)" -H URL`.

One user plays the whole schedule, or a master deals it out, so --load sets the rate and the number of users
or of locust's workers does not.
"""

import gc
import logging
import pickle
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import gevent
from gevent.event import Event
from gevent.pool import Group
from locust import User, events, task
from locust.env import Environment
from locust.exception import StopUser
from locust.runners import MasterRunner, WorkerRunner

from cardlb.errors import InputError
from cardlb_loadtest.client import Client
from cardlb_loadtest.conductor import Conductor, WorkerError
from cardlb_loadtest.generator import PROGRESS_FILE, RUN_FILE, STOPPED_FILE
from cardlb_loadtest.locust_options import AskedTest, add_options
from cardlb_loadtest.player import Player
from cardlb_loadtest.samples import Run
from cardlb_loadtest.share_player import SharePlayer

logger = logging.getLogger("cardlb")

# As on the command line: locust's web form can set any option, also those that it does not show.
_paths: dict[str, str] = {}


def _options(environment: Environment) -> Namespace:
    return Namespace(**vars(environment.parsed_options) | _paths)


@contextmanager
def _explained_failures(environment: Environment) -> Iterator[None]:
    try:
        yield
    except (InputError, WorkerError) as error:
        logger.error("%s", error)
        environment.process_exit_code = 2 if isinstance(error, InputError) else 1
    except Exception:
        # locust would otherwise start the task, and with it the whole schedule, again.
        logger.exception("The load test failed")
        environment.process_exit_code = 3


class _Master:
    """Runs a conductor from the start of each of locust's tests to its end."""

    def __init__(self, runner: MasterRunner) -> None:
        self._runner = runner
        self._conductor = Conductor(runner)
        self._conducting = Group()

    def start(self, **_: object) -> None:
        self._conductor.halted = False
        self._conducting.spawn(self._conduct)

    def halt(self, **_: object) -> None:
        self._conductor.halted = True
        self._conducting.join()

    def _conduct(self) -> None:
        runner, conductor = self._runner, self._conductor
        options = _options(runner.environment)
        # Until then a worker may still reset its statistics, or miss an order to stop.
        while not (runner.spawning_completed or conductor.halted):
            gevent.sleep(0.05)
        with _explained_failures(runner.environment):
            test = AskedTest(options, runner.environment.host)
            losses = conductor.play(test.run, test.scenario.seed)
            if losses:
                runner.environment.process_exit_code = 1
            test.report(losses)
        if options.headless or not conductor.halted:
            gevent.spawn(runner.quit if options.headless else runner.stop)


def _take_role(environment: Environment, **_: object) -> None:
    options, runner = _options(environment), environment.runner
    _paths.update({name: getattr(options, name) for name in ("samples_csv", "summary_json", "run_folder")})
    if isinstance(runner, MasterRunner):
        master = _Master(runner)
        events.test_start.add_listener(master.start)  # type: ignore[no-untyped-call]
        events.test_stopping.add_listener(master.halt)  # type: ignore[no-untyped-call]
    elif isinstance(runner, WorkerRunner):
        player = SharePlayer(runner)
        for ending in (events.test_stopping, events.quitting):
            ending.add_listener(player.halt)  # type: ignore[no-untyped-call]


events.init_command_line_parser.add_listener(add_options)  # type: ignore[no-untyped-call]
events.init.add_listener(_take_role)  # type: ignore[no-untyped-call]


class OpenLoopUser(User):
    """Sends every job at its scheduled instant, whatever became of the jobs before it."""

    fixed_count = 1

    @task
    def play(self) -> None:
        options, runner = _options(self.environment), self.environment.runner
        if isinstance(runner, WorkerRunner):
            Event().wait()  # locust needs a user, but the master's orders do the work.
        with _explained_failures(self.environment):
            if options.run_folder:
                self._play_prepared(Path(options.run_folder))
            else:
                self._play_asked(AskedTest(options, self.host))
        gevent.spawn(runner.quit if options.headless else runner.stop)
        raise StopUser

    def _play_prepared(self, folder: Path) -> None:
        run: Run = pickle.loads((folder / RUN_FILE).read_bytes())
        player = Player(run, self.environment.events.request)
        # A full collection over locust's own objects would stall arrivals for tens of milliseconds.
        gc.freeze()
        playing = gevent.spawn(player.play)
        try:
            while not gevent.wait([playing], timeout=0.5):
                (folder / PROGRESS_FILE).write_text(str(player.ended))
        except gevent.GreenletExit:  # locust was told to stop.
            playing.kill()
            (folder / STOPPED_FILE).write_bytes(pickle.dumps(run.samples))
            raise
        playing.get()
        (folder / RUN_FILE).write_bytes(pickle.dumps(run))

    def _play_asked(self, test: AskedTest) -> None:
        Client(test.run.urls[0]).check()
        player = Player(test.run, self.environment.events.request)
        try:
            player.play()
        finally:
            test.report()
