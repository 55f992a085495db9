"""Response times of real work on two gunicorn workers, behind cardlb and HAProxy, with no tags or config.

The workers need every core, and the cores' speed swings. So all contenders stay up, and take turns of a few
seconds in random order. In a round each gets the same jobs at the same times. No turn is left out.
"""

import contextlib
import json
import random
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median

import numpy as np
import psutil
import uvloop
from comparison import PLAIN, checked_contenders, start_contender
from harness import HAPROXY, Rig, Server, make_parser, positive, print_table, run
from peers import find_program
from real_services import SERVICES, Service, Upload
from regression import start_commit, unpack
from turns import Played, play

from cardlb import InputError
from cardlb_cli.measurements import note
from cardlb_loadtest.summary import milliseconds, ratio
from cardlb_loadtest.testbed import local_url

WORKERS, TURN_JOBS, WARM_UP_JOBS = 2, 100, 30
STAND_INS = {HAPROXY: "least-connections", "haproxy-queue": "fcfs"}  # the same rules, in cardlb


@dataclass(frozen=True)
class Turn:
    jobs: list[Played]
    span_s: float  # of the arrivals
    workers_cpu_s: float
    proxy_cpu_s: float  # in the turn; and that of its other processes since its turn before


@dataclass
class Contender:
    proxy: Server
    workers: list[Server]
    turns: list[Turn] = field(default_factory=list)


def installed_or_stand_in(contender: str) -> str:
    if contender in STAND_INS:
        try:
            find_program(contender)
        except InputError:
            note(f"HAProxy is not installed, so cardlb's {STAND_INS[contender]} stands in for {contender}.")
            return STAND_INS[contender]
    return contender


def start(rig: Rig, name: str, service: Service) -> Contender:
    workers = []
    for _ in range(WORKERS):
        url = local_url(port := rig.free_port())
        rig.start_server("gunicorn", service.command(port), f"{url}/healthz")
        workers.append(rig.newest(url))
    rig.wait_ready()
    urls, (policy, _, commit) = [worker.url for worker in workers], name.partition("@")
    if commit:
        flags = [f"--backend={','.join(urls)}", *([] if policy == PLAIN else [f"--policy={policy}"])]
        proxy = start_commit(rig, unpack(commit, rig.folder / name), *flags)
    else:
        proxy = rig.newest(start_contender(rig, name, urls))
    rig.wait_ready()
    return Contender(proxy, workers)


def cpu_s(*servers: Server) -> float:
    """With their children, which are gunicorn's workers and cardlb's learners."""
    total_s = 0.0
    for server in servers:
        for process in (server.process, *server.process.children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                times = process.cpu_times()
                total_s += times.user + times.system + times.children_user + times.children_system
    return total_s


def warm_up(workers: Sequence[Server], uploads: Sequence[Upload]) -> float:
    """Straight to the workers, so that no proxy learns from it. Returns a job's mean CPU time."""
    jobs = []
    for worker in workers:
        uvloop.run(play(worker.port, uploads[:8], [0.0] * 8))  # it loads its codecs or lexers
    for number, worker in enumerate(workers):
        share = uploads[number :: len(workers)]
        jobs += uvloop.run(play(worker.port, share, [0.0] * len(share)))
    return fmean(job.cpu_s for job in jobs)


def run_seed(
    names: Sequence[str], service: Service, seed: int, rounds: int, load: float
) -> dict[str, list[Turn]]:
    rng, uploads = random.Random(seed), service.uploads(rounds * TURN_JOBS + WARM_UP_JOBS * len(names), seed)
    with Rig() as rig:
        contenders = {name: start(rig, name, service) for name in names}
        job_s = fmean(
            warm_up(each.workers, [uploads.pop() for _ in range(WARM_UP_JOBS)])
            for each in contenders.values()
        )
        learners_s = {name: cpu_s(each.proxy) - each.proxy.cpu_s() for name, each in contenders.items()}
        for number in range(rounds):
            span_s = TURN_JOBS * job_s / (WORKERS * load)
            offsets_s = sorted(rng.uniform(0, span_s) for _ in range(TURN_JOBS))
            jobs = uploads[number * TURN_JOBS : (number + 1) * TURN_JOBS]
            for name in rng.sample(names, len(names)):
                each = contenders[name]
                before_s, proxy_before_s = cpu_s(*each.workers), each.proxy.cpu_s() + learners_s[name]
                played = uvloop.run(play(each.proxy.port, jobs, offsets_s))
                proxy_s = cpu_s(each.proxy)
                learners_s[name] = proxy_s - each.proxy.cpu_s()
                each.turns.append(
                    Turn(played, span_s, cpu_s(*each.workers) - before_s, proxy_s - proxy_before_s)
                )
            # The pace follows the first contender's workers alone, so the others pay for slowing theirs.
            job_s += max(1 / (number + 2), 0.25) * (
                contenders[names[0]].turns[-1].workers_cpu_s / TURN_JOBS - job_s
            )
    return {name: each.turns for name, each in contenders.items()}


def hops_s(turn: Turn) -> list[float]:
    """From a job's end to the start of the next on that worker, where that one had long been waiting."""
    lines = defaultdict(list)
    for job in sorted(turn.jobs, key=lambda job: job.began_s):
        lines[job.worker].append(job)
    pairs = (pair for line in lines.values() for pair in pairwise(line))
    return [second.began_s - first.ended_s for first, second in pairs if second.due_s < first.ended_s - 0.005]


def print_report(seeds: Sequence[dict[str, list[Turn]]]) -> None:
    def times(turns: list[Turn]) -> tuple[float, float]:
        responses = [job.answered_s - job.due_s for turn in turns for job in turn.jobs]
        return fmean(responses), float(np.percentile(responses, 99))

    by_seed = {name: np.array([times(seed[name]) for seed in seeds]) for name in seeds[0]}
    first, baseline = next(iter(by_seed.items()))
    print_table(
        ["Proxy", "mean, ms", "p99", f"÷ {first}: mean / p99", "the mean's, by seed"],
        (
            [
                name,
                *map(milliseconds, own.mean(axis=0)),
                " / ".join(map(ratio, own.mean(axis=0), baseline.mean(axis=0))),
                " / ".join(map(ratio, own[:, 0], baseline[:, 0])),
            ]
            for name, own in by_seed.items()
        ),
    )
    rows = []
    for name in by_seed:
        turns = [turn for seed in seeds for turn in seed[name]]
        later = [turn for seed in seeds for turn in seed[name][len(seed[name]) // 2 :]]
        jobs = [job for turn in turns for job in turn.jobs]
        load = sum(turn.workers_cpu_s for turn in turns) / (WORKERS * sum(turn.span_s for turn in turns))
        parts_s = (
            fmean(job.cpu_s for job in jobs),
            fmean(job.ended_s - job.began_s - job.cpu_s for job in jobs),
            median(hop_s for turn in turns for hop_s in hops_s(turn)),
            *(fmean(turn.proxy_cpu_s for turn in some) / TURN_JOBS for some in (turns, later)),
        )
        rows.append([name, f"{load:.2f}", *(f"{1e3 * part_s:.2f}" for part_s in parts_s)])
    headings = [
        "a job's CPU, ms",
        "kept off its core",
        "median hop",
        "proxy's CPU a job",
        "in the later half",
    ]
    print_table(["Proxy", "real load", *headings], rows)


def main() -> list[str]:
    parser = make_parser(__doc__)
    add = parser.add_argument
    add("--service", choices=SERVICES, default="images")
    add(
        "--contenders",
        nargs="+",
        default=[HAPROXY, PLAIN],
        help="the baseline first: peers, policies, or cardlb for none named. NAME@COMMIT is an earlier one",
    )
    add("--seeds", nargs="+", type=int, default=[1, 2, 3], help="of the uploads, arrivals and order of turns")
    add("--rounds", type=positive, default=12, help=f"of {TURN_JOBS} jobs for each contender")
    add("--load", type=float, default=0.75, help="share of what the first contender's workers can do")
    add("--time-line", type=Path, help="save each job's moments to this JSON file")
    options = parser.parse_args()
    names = list(dict.fromkeys(map(installed_or_stand_in, options.contenders)))
    if "haproxy-priority" in checked_contenders(name.partition("@")[0] for name in names):
        parser.error("haproxy-priority needs tags, and none are sent: leave it out")
    if not 0 < options.load < 1:
        parser.error("--load must be between 0 and 1")
    seeds = []
    for seed in options.seeds:
        note(f"Seed {seed}: {options.rounds} rounds of {', '.join(names)}")
        seeds.append(run_seed(names, SERVICES[options.service], seed, options.rounds, options.load))
    print_report(seeds)
    if options.time_line:
        lines = [
            {name: [[job._asdict() for job in turn.jobs] for turn in turns] for name, turns in seed.items()}
            for seed in seeds
        ]
        options.time_line.write_text(json.dumps(lines))
    return []


if __name__ == "__main__":
    run(main)
