"""How large one pool can be: the dispatcher's cost, the cost of idle backends, and what shards lose."""

import heapq
import random
import resource
import time
from collections.abc import Sequence

import numpy as np
from harness import Rig, make_parser, print_table, run
from peers import find_program

from cardlb import Dispatcher, InputError, Job, Worker, parse_sizes, recipe
from cardlb_cli.measurements import note
from cardlb_simulator import Workload, simulate

SIZES = "weibull:mean=1,scv=10"
POLICIES = ("lwl", "card", "reserve")
LOADS = (0.85, 0.98)
POOLS = (4, 16, 64, 250, 1_000, 4_000)
TIMED_JOBS = 10_000
WARMUP_JOBS_A_WORKER = 40
# Backends, slots of each, and seconds between two probes.
FLEETS = ((10, 1, 2), (250, 1, 2), (1_000, 1, 2), (4_000, 1, 2), (4_000, 1, 10), (250, 16, 2))
IDLE_S = 10


def dispatch_cost_us(policy: str, workers: int, load: float) -> float:
    """Time inside `submit` and `release`, with jobs that run in simulated time."""
    sizes, rng = parse_sizes(SIZES), np.random.default_rng(1)
    # Filling a large pool under `card` would take minutes.
    dispatcher: Dispatcher[Job] = Dispatcher(
        [Worker() for _ in range(workers)], "fcfs", draw=random.Random(1).random
    )
    warmup = WARMUP_JOBS_A_WORKER * workers
    arrivals = np.cumsum(rng.exponential(1 / (load * workers), warmup + TIMED_JOBS)).tolist()
    ends: list[tuple[float, int, Job]] = []
    spent_s = 0.0

    def start(jobs: Sequence[Job], now: float) -> None:
        for job in jobs:
            heapq.heappush(ends, (now + job.size, id(job), job))

    for number, size in enumerate(sizes.sample(rng, len(arrivals)).tolist()):
        now, job = arrivals[number], Job(size)
        while ends and ends[0][0] <= now:
            end, _, ended = heapq.heappop(ends)
            before_s = time.perf_counter()
            started = dispatcher.release(ended, end)
            spent_s += time.perf_counter() - before_s
            start(started, end)
        if number == warmup:
            start(dispatcher.set_policy(policy, recipe(policy, sizes, workers, load), now), now)
            spent_s = 0.0
        before_s = time.perf_counter()
        started = dispatcher.submit(job, now)
        spent_s += time.perf_counter() - before_s
        start(started, now)
    return spent_s / TIMED_JOBS * 1e6


def policy_headings() -> list[str]:
    return [f"`{policy}`, {load}" for load in LOADS for policy in POLICIES]


def dispatch() -> None:
    rows = []
    for workers in POOLS:
        note(f"Dispatching to {workers:,} workers")
        costs_us = [dispatch_cost_us(policy, workers, load) for load in LOADS for policy in POLICIES]
        rows.append([f"{workers:,}", *(f"{cost_us:.1f}" for cost_us in costs_us)])
    print_table(["Workers", *policy_headings()], rows)
    print("Microseconds a job in the dispatcher, by policy and load.\n")


def start_fleet(rig: Rig, count: int) -> list[str]:
    """One nginx that listens on this many loopback addresses."""
    port = rig.free_port()
    addresses = [f"127.0.{1 + place // 250}.{1 + place % 250}:{port}" for place in range(count)]
    listens = "\n".join(f"listen {address};" for address in addresses)
    folders = "".join(
        f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
    )
    (rig.folder / "fleet.conf").write_text(
        f"daemon off; master_process off; pid fleet.pid; events {{ worker_connections {3 * count}; }}\n"
        f"http {{ access_log off; {folders} server {{ {listens} return 200; }} }}"
    )
    command = [find_program("nginx"), "-p", str(rig.folder), "-c", "fleet.conf", "-e", "stderr"]
    rig.start_server("nginx", command, f"http://{addresses[-1]}")
    rig.wait_ready()
    return addresses


def idle_cost(addresses: Sequence[str], slots: int, interval_s: int) -> list[str]:
    with Rig() as rig:
        config = rig.folder / "idle.toml"
        config.write_text(f"slots = {slots}\nhealth.interval = {interval_s}\n")
        proxy = rig.cardlb(addresses, f"--config={config}")
        rig.wait_ready()
        rig.isolate([proxy])
        time.sleep(2)
        began_s, cpu_s, stall_s = time.monotonic(), proxy.cpu_s(), 0.0
        while (asked_s := time.monotonic()) < began_s + IDLE_S:
            proxy.admin.get("/healthz").raise_for_status()
            stall_s = max(stall_s, time.monotonic() - asked_s)
            time.sleep(0.05)
        cpu_share = (proxy.cpu_s() - cpu_s) / (time.monotonic() - began_s)
        wrongly_out = rig.output(proxy).count(" is out: ")
        return [f"{cpu_share:.0%}", f"{proxy.memory_mib():.0f}", f"{stall_s * 1e3:,.0f}", f"{wrongly_out:,}"]


def idle() -> None:
    largest = max(backends for backends, _, _ in FLEETS)
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if most < 3 * largest:
        raise InputError(f"this needs {3 * largest} descriptors: raise `ulimit -Hn` from {most}")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    rows = []
    with Rig() as rig:
        addresses = start_fleet(rig, largest)
        for backends, slots, interval_s in FLEETS:
            note(f"Idle with {backends:,} backends")
            costs = idle_cost(addresses[:backends], slots, interval_s)
            rows.append([f"{backends:,} × {slots}", f"{interval_s}", *costs])
    costs = ["CPU, of a core", "memory, MiB", "longest stall, ms", "wrongly taken out"]
    print_table(["Backends × slots", "`health.interval`", *costs], rows)


def shards() -> None:
    """A random split of Poisson arrivals is Poisson at the same load, so one shard stands for all."""
    rows, widest = [], 0.0
    for workers in reversed(POOLS):
        note(f"Simulating shards of {workers:,}")
        workloads = [Workload.poisson(SIZES, workers=workers, load=load) for load in LOADS]
        # Small pools swing more, and cost less to simulate.
        length = {"jobs": 1_000_000, "trials": 2} if workers > 250 else {"jobs": 4_000_000, "trials": 4}
        results = [each for workload in workloads for each in simulate(workload, POLICIES, **length)]
        widest = max(widest, *(result.ci95 / result.mean for result in results))
        cells = [f"{result.mean:.2f}{'' if result.stable else ' (unsettled)'}" for result in results]
        rows.append([f"{POOLS[-1] / workers:,.0f} × {workers:,}", *cells])
    print_table(["Shards × workers", *policy_headings()], rows)
    print(
        f"Mean response time in mean sizes, by policy and load. The widest 95% interval is ±{widest:.0%}.\n"
    )


def main() -> Sequence[str]:
    parts = {"shards": shards, "dispatch": dispatch, "idle": idle}
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=list(parts), help="one of the three tables")
    only = parser.parse_args().only
    for name in [only] if only else parts:
        parts[name]()
    return []


if __name__ == "__main__":
    run(main)
