"""The locustfile's options: the test that they ask for, and where its results go."""

import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from locust.argument_parser import LocustArgumentParser

from cardlb_loadtest.samples import Run, check_writable, write_csv
from cardlb_loadtest.scenario import DEFAULT_TIMEOUT_S, Scenario, Tags, require_within
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.summary import check_warmup, json_document, milliseconds, summarize

logger = logging.getLogger("cardlb")


def add_options(parser: LocustArgumentParser) -> None:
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
    for name, text in {
        "samples-csv": "Write one row for each request to this file",
        "summary-json": "Write the statistics of the raw samples to this file",
        "run-folder": "Set by cardlb loadtest",
    }.items():
        parser.add_argument(f"--{name}", default="", include_in_web_ui=False, help=text)


class AskedTest:
    """Making one checks the options, and draws the schedule."""

    def __init__(self, options: Namespace, host: str | None) -> None:
        self.scenario = Scenario(
            workers=options.workers,
            load=options.load,
            sizes=options.sizes,
            duration_s=options.duration,
            seed=options.seed,
            tags=Tags(options.job_tags),
            noise=options.noise,
            tag_scale=options.tag_scale,
        )
        self.run = Run(poisson_schedule(self.scenario), [host or ""], options.timeout)
        self._warmup_s: float = options.warmup
        self._csv: str = options.samples_csv
        self._json: str = options.summary_json
        require_within("--timeout", options.timeout, 1e-3, 1e6)
        check_warmup(self.run.schedule, self._warmup_s)
        for flag, path in (("--samples-csv", self._csv), ("--summary-json", self._json)):
            if path:
                check_writable(Path(path), flag)

    def report(self, warnings: Sequence[str] = ()) -> None:
        """locust's own percentiles are rounded to two digits; these come from the raw samples."""
        run = self.run
        summary = summarize(run.schedule, run.samples[0], self._warmup_s)
        summary.warnings.extend(warnings)
        for name, times in {"all": summary, **summary.by_size}.items():
            figures = map(milliseconds, (times.mean, times.p50, times.p99))
            logger.info("%s: %d jobs, mean %s ms, p50 %s ms, p99 %s ms", name, times.count, *figures)
        logger.info(
            "offered load %.3f, %d errors, %d lost", summary.offered_load or 0, summary.errors, summary.lost
        )
        for warning in summary.warnings:
            logger.warning("%s", warning)
        if self._csv:
            with Path(self._csv).open("w", newline="") as file:
                write_csv(file, run.schedule, run.samples[0])
        if self._json:
            document = json_document(self.scenario, self._warmup_s, "url", {run.urls[0]: summary})
            Path(self._json).write_text(f"{document}\n")
