"""Open-loop load for locust: `locust -f "$(cardlb loadtest --locustfile)" -H URL`.

One user plays the whole schedule, so --load sets the rate and the number of users does not.
"""

import gc
import logging
import pickle
from argparse import Namespace
from pathlib import Path

import gevent
from locust import User, events, task
from locust.argument_parser import LocustArgumentParser
from locust.exception import StopUser

from cardlb.errors import InputError
from cardlb_loadtest.generator import PROGRESS_FILE, RUN_FILE, STOPPED_FILE, prepare_run
from cardlb_loadtest.player import Player
from cardlb_loadtest.samples import Run
from cardlb_loadtest.scenario import DEFAULT_TIMEOUT_S, Scenario, Tags
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.summary import check_warmup, milliseconds, summarize

logger = logging.getLogger("cardlb")


def _add_options(parser: LocustArgumentParser) -> None:
    options: dict[str, tuple[float | str, str]] = {
        "workers": (Scenario.workers, "How many workers stand behind the host"),
        "load": (Scenario.load, "Work offered, as a share of what the workers can do"),
        "sizes": (Scenario.sizes, "Distribution of job sizes, in seconds"),
        "duration": (Scenario.duration_s, "Seconds of arrivals"),
        "seed": (Scenario.seed, "The same seed gives the same requests"),
        "warmup": (0.0, "Seconds at the start that the logged summary leaves out"),
        "noise": (Scenario.noise, "Sigma of the lognormal error in tags"),
        "tag-scale": (Scenario.tag_scale, "Tag units in a second: 1000 for milliseconds"),
        "timeout": (DEFAULT_TIMEOUT_S, "Seconds after which a request counts as lost"),
    }
    for name, (default, text) in options.items():
        variable = f"LOCUST_{name.upper().replace('-', '_')}"
        parser.add_argument(f"--{name}", type=type(default), default=default, help=text, env_var=variable)
    kinds = [kind.value for kind in Tags]
    parser.add_argument("--job-tags", choices=kinds, default=kinds[0], help="What X-Job-Size tells")
    parser.add_argument("--run-folder", default="", include_in_web_ui=False, help="Set by cardlb loadtest")


events.init_command_line_parser.add_listener(_add_options)  # type: ignore[no-untyped-call]


class OpenLoopUser(User):
    """Sends every job at its scheduled instant, whatever became of the jobs before it."""

    fixed_count = 1

    @task
    def play(self) -> None:
        options = self.environment.parsed_options
        try:
            if options.run_folder:
                self._play_prepared(Path(options.run_folder))
            else:
                self._play_options(options)
        except InputError as error:
            logger.error("%s", error)
            self.environment.process_exit_code = 2
        except Exception:
            # locust would otherwise start the task, and with it the whole schedule, again.
            logger.exception("The load test failed")
            self.environment.process_exit_code = 3
        runner = self.environment.runner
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

    def _play_options(self, options: Namespace) -> None:
        schedule = poisson_schedule(_scenario(options))
        check_warmup(schedule, options.warmup)
        run = prepare_run(schedule, [self.host or ""], options.timeout)
        player = Player(run, self.environment.events.request)
        try:
            player.play()
        finally:
            _log_summary(run, options.warmup)


def _scenario(options: Namespace) -> Scenario:
    return Scenario(
        workers=options.workers,
        load=options.load,
        sizes=options.sizes,
        duration_s=options.duration,
        seed=options.seed,
        tags=Tags(options.job_tags),
        noise=options.noise,
        tag_scale=options.tag_scale,
    )


def _log_summary(run: Run, warmup_s: float) -> None:
    """locust's own percentiles are rounded to two digits; these come from the raw samples."""
    summary = summarize(run.schedule, run.samples[0], warmup_s)
    for name, times in {"all": summary, **summary.by_size}.items():
        figures = map(milliseconds, (times.mean, times.p50, times.p99))
        logger.info("%s: %d jobs, mean %s ms, p50 %s ms, p99 %s ms", name, times.count, *figures)
    logger.info(
        "offered load %.3f, %d errors, %d lost", summary.offered_load or 0, summary.errors, summary.lost
    )
    for warning in summary.warnings:
        logger.warning("%s", warning)
