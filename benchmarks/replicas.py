"""Three replicas beside one in the standard scenario, and what the death of a replica or of Redis loses."""

import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from statistics import fmean

import psutil
from harness import Cardlb, Rig, make_parser, print_table, run
from peers import start_peer

from cardlb import InputError
from cardlb_cli.measurements import note
from cardlb_loadtest.generator import send_schedule
from cardlb_loadtest.scenario import Scenario
from cardlb_loadtest.schedule import poisson_schedule
from cardlb_loadtest.summary import milliseconds, summarize

MOST_RATIO = 1.15
ONE, SHARED, APART = "One replica", "Three replicas with Redis", "Three replicas without Redis"


def start_redis(rig: Rig, port: int) -> psutil.Process:
    if not shutil.which("redis-server"):
        raise InputError("redis-server is missing: install it with your package manager")
    command = ["redis-server", "--port", str(port), "--bind", "127.0.0.1", "--save", ""]
    return psutil.Process(rig.start("redis-server", command).process.pid)


def start_replicas(rig: Rig, count: int, redis_port: int | None) -> list[Cardlb]:
    workers = rig.start_workers(Scenario.workers)
    rig.wait_ready()
    flags = ["--queue", "worker", *(["--redis", f"redis://127.0.0.1:{redis_port}"] if redis_port else [])]
    replicas = [rig.cardlb(workers, *flags) for _ in range(count)]
    rig.wait_ready()
    return replicas


def compare(seed: int, duration_s: float) -> dict[str, tuple[float, int]]:
    """The mean and the failures of each setup. HAProxy deals the requests out, also to the one replica."""
    schedule = poisson_schedule(Scenario(duration_s=duration_s, seed=seed, exact_load=True))
    with Rig() as rig:
        start_redis(rig, port := rig.free_port())
        setups = {ONE: (1, None), SHARED: (3, port), APART: (3, None)}
        groups = [start_replicas(rig, *setup) for setup in setups.values()]
        fronts = [start_peer(rig, "haproxy-roundrobin", [each.url for each in group]) for group in groups]
        rig.wait_ready()
        summaries = [summarize(schedule, samples) for samples in send_schedule(schedule, fronts)]
    return {name: (s.mean or 0, s.lost + s.errors) for name, s in zip(setups, summaries, strict=True)}


def faults(duration_s: float) -> list[str]:
    """Each replica has its own clients. The leader dies, and then Redis is away for a quarter."""
    third = Scenario(duration_s=duration_s, load=Scenario.load / 3, exact_load=True)
    schedules = [poisson_schedule(replace(third, seed=seed)) for seed in range(3)]
    with Rig() as rig, ThreadPoolExecutor(3) as threads:
        redis = start_redis(rig, port := rig.free_port())
        replicas = sorted(start_replicas(rig, 3, port), key=lambda each: not each.state()["shared"]["leader"])
        sending = [
            threads.submit(send_schedule, s, [r.url]) for s, r in zip(schedules, replicas, strict=True)
        ]
        quarter_s, survivors = min(schedule.span_s for schedule in schedules) / 4, replicas[1:]
        for victim in (replicas[0].process, redis):
            time.sleep(quarter_s)
            victim.kill()
        time.sleep(quarter_s)
        said_so = not any(each.state()["shared"]["connected"] for each in survivors)
        start_redis(rig, port)
        summaries = [summarize(s, sent.result()[0]) for s, sent in zip(schedules, sending, strict=True)]
        time.sleep(1)
        views = [each.state()["shared"] for each in survivors]

    failed = [summary.lost + summary.errors for summary in summaries]
    labels = ("The replica that was killed", "Survivor 1", "Survivor 2")
    rows = zip(labels, summaries, failed, strict=True)
    print_table(["Clients of", "requests", "failed"], [[label, str(s.sent), str(n)] for label, s, n in rows])
    checks = {
        "no survivor's request fails": not any(failed[1:]),
        "the survivors say that Redis is down": said_so,
        "they rejoin, and the ledger ends at zero": all(
            view["connected"] and (view["replicas"], view["outstanding"]) == (2, 0) for view in views
        ),
    }
    return [name for name, held in checks.items() if not held]


def main() -> list[str]:
    parser = make_parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3], help="one trace for each")
    parser.add_argument("--duration", type=float, default=60, help="seconds of arrivals in a trace, roughly")
    options = parser.parse_args()
    runs = []
    for seed in options.seeds:
        note(f"Seed {seed}")
        runs.append(compare(seed, options.duration))
    means = {name: fmean(each[name][0] for each in runs) for name in runs[0]}
    print_table(
        ["`card`, `--queue worker`", "mean, ms", "by seed", "÷ one replica", "failed"],
        [
            [
                name,
                milliseconds(mean),
                " / ".join(milliseconds(each[name][0]) for each in runs),
                f"{mean / means[ONE]:.2f}",
                str(sum(each[name][1] for each in runs)),
            ]
            for name, mean in means.items()
        ],
    )
    misses = [f"three replicas within {MOST_RATIO} of one"] if means[SHARED] > MOST_RATIO * means[ONE] else []
    return misses + faults(options.duration / 2)


if __name__ == "__main__":
    run(main)
