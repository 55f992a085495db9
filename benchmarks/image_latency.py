"""Response times of real image conversions behind cardlb and HAProxy, with no tags and no config.

The workers need every core, so contenders run in turn, each at a rate set from the one before.
"""

import contextlib
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from queue import SimpleQueue

import numpy as np
import psutil
from comparison import UNTAGGED_CONTENDERS, Heat, checked_contenders, print_report, start_contender
from harness import Rig, Server, make_parser, positive, print_table, run
from image_jobs import gunicorn_command, make_jobs
from peers import find_program

from cardlb import InputError
from cardlb.distributions import Floats
from cardlb_cli.measurements import note
from cardlb_loadtest.client import Client
from cardlb_loadtest.generator import send_schedule
from cardlb_loadtest.processes import ProcessError
from cardlb_loadtest.scenario import Scenario, Tags
from cardlb_loadtest.schedule import recorded_schedule
from cardlb_loadtest.summary import milliseconds, summarize
from cardlb_loadtest.testbed import local_url
from cardlb_simulator.traces.recorded import Recorded, Request

WORKERS = 2
MEDIAN_WIDTH = 600  # pixels: jobs of about 40 ms on average, beside which a proxy's own costs are small
UNTIMED = 8  # a new worker loads Pillow's codecs during its first jobs
LOAD_TOLERANCE = 0.035  # of a turn's real load; waits grow too steeply with load to compare beyond it
TRIES = 3
STAND_INS = {"haproxy-leastconn": "least-connections", "haproxy-queue": "fcfs"}  # the same rules, in cardlb


@dataclass(frozen=True)
class Turn:
    contender: str
    heat: Heat
    cpu_mean_s: float  # of a job, in the turn
    load: float  # the workers' CPU time, as a share of the time that arrivals took
    proxy_cores: float

    @property
    def miss(self) -> float:
        return abs(self.load - self.heat.scenario.load)


def installed_or_stand_in(contender: str) -> str:
    if contender in STAND_INS:
        try:
            find_program(contender)
        except InputError:
            note(f"HAProxy is not installed, so cardlb's {STAND_INS[contender]} stands in for {contender}.")
            return STAND_INS[contender]
    return contender


def start_workers(rig: Rig) -> list[Server]:
    workers = []
    for _ in range(WORKERS):
        url = local_url(port := rig.free_port())
        rig.start_server("gunicorn", [sys.executable, "-m", *gunicorn_command(port)], f"{url}/healthz")
        workers.append(rig.newest(url))
    rig.wait_ready()
    return workers


def time_jobs(workers: Sequence[Server], requests: Sequence[Request]) -> Floats:
    """Straight to the workers, so that no proxy learns from it. All work at once, as under load."""
    idle: SimpleQueue[Client] = SimpleQueue()
    for worker in workers:
        idle.put(Client(worker.url))

    def time_one(request: Request) -> float:
        client, started_s = idle.get(), time.monotonic()
        try:
            if (status := client.send("", request)) != 200:
                raise ProcessError(f"a worker answered {request.target.decode()} with {status}")
            return time.monotonic() - started_s
        finally:
            idle.put(client)

    untimed = requests[:UNTIMED]
    with ThreadPoolExecutor(len(workers)) as threads:
        return np.array(list(threads.map(time_one, [*untimed, *requests]))[len(untimed) :])


def cpu_s(*servers: Server) -> float:
    """With their children, which are gunicorn's workers and cardlb's learners."""
    total_s = 0.0
    for server in servers:
        for process in (server.process, *server.process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                times = process.cpu_times()
                total_s += times.user + times.system + times.children_user + times.children_system
    return total_s


def record_jobs(count: int, seed: int) -> tuple[tuple[Request, ...], Floats]:
    """Every job is timed once, since a sample of sizes this uneven would miss their mean."""
    jobs = make_jobs(count, seed, MEDIAN_WIDTH)
    requests = tuple(
        Request(b"POST", job.target.encode(), b"application/octet-stream", job.body) for job in jobs
    )
    with Rig() as rig:
        workers = start_workers(rig)
        before_s, times_s = cpu_s(*workers), time_jobs(workers, requests)
        return requests, times_s * (cpu_s(*workers) - before_s) / times_s.sum()


def run_turn(contender: str, scenario: Scenario, requests: tuple[Request, ...], times_s: Floats) -> Turn:
    with Rig() as rig:
        workers = start_workers(rig)
        time_jobs(workers, requests[:UNTIMED])
        schedule = recorded_schedule(Recorded(requests, times_s), scenario)
        proxy = rig.newest(start_contender(rig, contender, [worker.url for worker in workers]))
        rig.wait_ready()
        note(f"Seed {scenario.seed}, {schedule.span_s:.0f} s: {contender}")
        work_before_s, proxy_before_s, started_s = cpu_s(*workers), cpu_s(proxy), time.monotonic()
        psutil.cpu_percent()
        (samples,) = send_schedule(schedule, [proxy.url])
        cpu_share, elapsed_s = psutil.cpu_percent() / 100, time.monotonic() - started_s
        work_s, proxy_s = cpu_s(*workers) - work_before_s, cpu_s(proxy) - proxy_before_s
    return Turn(
        contender,
        Heat(scenario, cpu_share, {contender: summarize(schedule, samples)}, predicted={}),
        cpu_mean_s=work_s / len(schedule),
        load=work_s / (WORKERS * schedule.span_s),
        proxy_cores=proxy_s / elapsed_s,
    )


def print_turns(turns: Sequence[Turn]) -> None:
    print_table(
        ["Turn", "seed", "job's CPU, ms", "real load", "proxy's cores", "mean, ms"],
        (
            [
                turn.contender,
                str(turn.heat.scenario.seed),
                milliseconds(turn.cpu_mean_s),
                f"{turn.load:.2f}",
                f"{turn.proxy_cores:.2f}",
                milliseconds(turn.heat.results[turn.contender].mean),
            ]
            for turn in turns
        ),
    )


def warn_of_uneven_loads(turns: Sequence[Turn]) -> None:
    for turn in turns:
        if turn.miss > LOAD_TOLERANCE:
            print(
                f"Warning, {turn.contender}, seed {turn.heat.scenario.seed}: its real load was "
                f"{turn.load:.2f}, so it does not compare: run it again with the machine idle"
            )


def main() -> list[str]:
    parser = make_parser(__doc__)
    add = parser.add_argument
    add("--contenders", nargs="+", default=UNTAGGED_CONTENDERS, help="peers, and policies of cardlb serve")
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], help="of the images, options and arrivals")
    add("--jobs", type=positive, default=1200, help="in a turn")
    add("--load", type=float, default=0.75, help="share of what the workers can do")
    options = parser.parse_args()
    contenders = checked_contenders(map(installed_or_stand_in, options.contenders))
    if "haproxy-priority" in contenders:
        parser.error("haproxy-priority needs tags, and none are sent: leave it out")
    scenarios = [
        Scenario(WORKERS, options.load, "images", seed=seed, tags=Tags.NONE) for seed in options.seeds
    ]

    turns = []
    for place, scenario in enumerate(scenarios):
        note(f"Seed {scenario.seed}: drawing and timing {options.jobs:,} jobs ...")
        requests, times_s = record_jobs(options.jobs, scenario.seed)
        note(f"Mean {milliseconds(times_s.mean())} ms, scv {times_s.var() / times_s.mean() ** 2:.1f}")
        first = place % len(contenders)
        for contender in contenders[first:] + contenders[:first]:
            tries: list[Turn] = []
            while len(tries) < TRIES and all(turn.miss > LOAD_TOLERANCE for turn in tries):
                tries.append(run_turn(contender, scenario, requests, times_s))
                times_s = times_s * (tries[-1].cpu_mean_s / times_s.mean()) ** 0.7  # a part of it is chance
            turns.append(min(tries, key=lambda turn: turn.miss))
    print_report([turn.heat for turn in turns])
    print()
    print_turns(turns)
    warn_of_uneven_loads(turns)
    return []


if __name__ == "__main__":
    run(main)
