"""Writes a release's folder under data/, by running whichever cardlb is installed. It takes a minute or two.

At a release, copy the last config.toml and pools.toml into a new folder, add the new settings, and run
`python -m released.record FOLDER` in tests/. Never record an old folder again to make a test pass.
"""

import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cardlb import policy_names
from cardlb_simulator import read_trace

from . import commands, pools, private, signatures, visits
from .servers import CARDLB, serve, stage

_JOBS, _LOGGED_JOBS = 700, 40  # the tuner starts at 600
_ROUTES = [
    ("GET", "/reports/{}/summary", 0.01),
    ("GET", "/reports/{}/full", 0.08),
    ("POST", "/reports/{}/summary", 0.16),
    ("GET", "/thumbs/c0ffee{:04}.png", 0.025),
    ("GET", "/thumbs/index.png", 0.07),
]


def cardlb(*words):
    ended = subprocess.run([*CARDLB, *words], capture_output=True, text=True)
    return ended.returncode, ended.stdout, ended.stderr


def draw_request(rng):
    """A third each has milliseconds in the header, pages of 5 ms in the query, and no tag."""
    seconds, source = 0.004 + min(rng.weibullvariate(0.015, 0.4), 1.5), rng.randrange(3)
    if source == 0:
        return "GET", "/", {"X-Job-Size": f"{seconds * 1000:.1f}", "X-Sleep": str(seconds)}
    if source == 1:
        return "GET", f"/?pages={seconds * 200:.1f}", {"X-Sleep": str(seconds)}
    method, pattern, seconds = rng.choice(_ROUTES)
    return method, pattern.format(rng.randrange(900)), {"X-Sleep": str(seconds)}


def record_traffic(release):
    rng = random.Random(1)
    with stage() as bed:
        variables = [*visits.LEARNING_VARIABLES, "CARDLB_LEARNING__CPU_SHARE=1"]
        with serve(bed, *visits.LEARNING_FLAGS, variables=variables) as proxy:
            proxy.front.get("/", headers={"X-Job-Size": "large", "X-Request-Id": "refused"})
            with ThreadPoolExecutor(90) as clients:
                for _ in range(_JOBS):
                    method, target, headers = draw_request(rng)
                    clients.submit(proxy.front.request, method, target, headers=headers)
                    time.sleep(rng.expovariate(40))
            deadline = time.monotonic() + 300  # it may have to compile first
            while proxy.admin.get("/v1/policy").json()["source"] != "tuned":
                assert time.monotonic() < deadline, "the tuner chose no thresholds: run this again"
                time.sleep(0.5)
        shutil.copy(bed.folder / "state.npz", release)
        lines = proxy.log.read_text().splitlines(keepends=True)
    (release / "requests.jsonl").write_text("".join(lines[: 1 + _LOGGED_JOBS]))


def flag_lines():
    """Such as `serve --port VALUE` and `status --json`."""
    lines = {"--help", "--version"}
    for command in re.findall(r"^  (\w+)", cardlb("--help")[1].partition("Commands:")[2], re.MULTILINE):
        for flag, value in re.findall(r"^  (--[-\w]+)( \S)?", cardlb(command, "--help")[1], re.MULTILINE):
            lines.add(f"{command} {flag}{' VALUE' if value else ''}")
    return lines


def record(release):
    record_traffic(release)
    pools.record_predictors(release)
    pooled = pools.visit(release)
    commands.printed(cardlb, "tune", *commands.SIZES, f"--out={release / 'tuned.toml'}")
    restored, configured = visits.visit_restored(release), visits.visit_configured(release)
    with tempfile.TemporaryDirectory() as folder:
        tuned = commands.visit_tuned(cardlb, release, Path(folder))
        predictions = commands.prediction_fields(cardlb, Path(folder))
    trace = read_trace(release / "requests.jsonl")
    for name, value in {
        "settings": private.settings(release / "config.toml"),
        "served": configured["served"],
        "restored": restored["restored"],
        "pools": pooled["seen"],
        "trace": {"sizes": trace.sizes.tolist(), "arrivals": trace.arrivals.round(6).tolist()},
    }.items():
        (release / f"{name}.json").write_text(json.dumps(value, indent=1) + "\n")
    for name, lines in {
        "flags": flag_lines(),
        "policies": policy_names(),
        "prediction_fields": predictions,
        "measurement_fields": tuned["fields"],
        "log_fields": restored["log"],
        "routes": restored["routes"] | configured["routes"],
        "metrics": restored["metrics"] | configured["metrics"],
        "pool_fields": pooled["fields"],
        "python": signatures.public_lines(),
    }.items():
        (release / f"{name}.txt").write_text("".join(f"{line}\n" for line in sorted(lines)))


if __name__ == "__main__":
    record(Path(sys.argv[1]).resolve())
