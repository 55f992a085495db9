"""Requests through `cardlb serve` while workers die, freeze, load and refuse, and clients leave.

The audit rests on what the clients read, what the workers wrote down, and what the kernel says of the proxy.
"""

import asyncio
import gc
import math
import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import uvloop
from chaos_clients import Clients, Request, plan_requests
from chaos_faults import Faults, Outage
from harness import Cardlb, Rig, make_parser, positive, print_table, run

from cardlb import policy_names
from cardlb_cli.measurements import note

STAGE_REQUESTS = 100_000  # at most; the proxy is read at rest after each stage
MEMORY_GROWTH_MIB = 5.0  # over the second half: about 100 bytes a request at the default count
FLAT_FROM_REQUESTS = 600_000  # the learner's window, of 200,000 jobs, is full well before the half
FLAT_MIB = 2.0


class Rest(NamedTuple):
    jobs: int
    work_s: float
    connections: int
    descriptors: int  # without the two pipes of each tuner process, which starts when it is first needed
    tuners: int
    memory_mib: float


class Check(NamedTuple):
    name: str
    found: float
    most: float = 0


async def run_stage(clients: Clients, faults: Faults, requests: list[Request]) -> None:
    sent = threading.Event()
    inflicting = asyncio.create_task(asyncio.to_thread(faults.inflict, sent))
    try:
        await clients.send(requests)
    finally:
        sent.set()
        await inflicting


def read_at_rest(proxy: Cardlb) -> Rest:
    time.sleep(1.2)  # idle backend connections close after a second
    descriptors = []
    for _ in range(20):  # the least is a moment with no health probe under way
        descriptors.append(proxy.process.num_fds() - 2 * len(proxy.process.children()))
        time.sleep(0.01)
    state, tuners = proxy.state(), len(proxy.process.children())
    return Rest(
        max(state["outstanding"], sum(backend["jobs"] for backend in state["backends"])),
        sum(abs(backend["work"]) for backend in state["backends"]),
        state["connections"],
        min(descriptors),
        tuners,
        proxy.memory_mib(),
    )


def unexcused(failed: Sequence[Request], outages: Sequence[Outage], slots: int) -> int:
    """A worker holds one job a slot, so any further error in its outage befell a job that it was not sent.

    Its file cannot settle this alone: a job may have been sent, and lie unread in a frozen worker's socket.
    """
    excused: set[int] = set()
    for outage in outages:
        during = [r for r in failed if outage.began_at <= r.answered_at <= outage.ended_at]
        excused.update([r.number for r in during if r.cause == outage.cause][: slots * outage.workers])
    return len(failed) - len(excused)


def growth_mib(rests: Sequence[Rest]) -> float:
    """From the third quarter to the last. A tuning under way lifts a reading, so the least counts."""
    quarter, memory = len(rests) // 4, [rest.memory_mib for rest in rests]
    return round(min(memory[-quarter:]) - min(memory[-2 * quarter : -quarter]), 1)


def audit(
    requests: Sequence[Request], clients: Clients, faults: Faults, rests: Sequence[Rest], slots: int
) -> list[Check]:
    runs = faults.receipts()
    awaited = [request for request in requests if not request.leaving]
    failed = [request for request in awaited if request.cause]
    dropped = set(faults.noted("dropped"))
    lost = [r for r in failed if not (r.number in dropped and r.cause == "backend_closed")]
    half, end = rests[len(rests) // 2 - 1], rests[-1]
    long = len(requests) >= FLAT_FROM_REQUESTS
    return [
        Check("Awaited requests with no whole answer", sum(r.status is None for r in awaited)),
        Check("Second answers, or answers to another request", clients.strays),
        Check("200s that no worker ran", sum(r.status == 200 and not runs[r.number] for r in awaited)),
        Check(
            "POSTs that ran twice, off the retry route",
            sum(not r.repeatable and runs[r.number] > 1 for r in requests),
        ),
        Check("Jobs sent to a worker that was loading", len(faults.noted("early"))),
        Check("Half-sent POSTs that ran", sum(runs[r.number] for r in requests if r.leaving == "mid-body")),
        Check("Errors beyond one a slot of a lost worker", unexcused(lost, faults.outages, slots)),
        Check(
            "GETs and retry-route POSTs lost to a death",
            sum(r.repeatable and r.cause == "backend_closed" for r in failed),
        ),
        Check("Reloads or returning workers mishandled", len(faults.unheeded)),
        Check("Jobs in the ledger at rest", max(rest.jobs for rest in rests)),
        Check("Work in the ledger at rest, s", max(rest.work_s for rest in rests)),
        Check("Client connections at rest", max(rest.connections for rest in rests)),
        Check("Tuner processes", max(rest.tuners for rest in rests), 2),
        Check("Descriptors gained in the second half", end.descriptors - half.descriptors),
        Check(
            "Memory gained in the second half, MiB",
            round(end.memory_mib - half.memory_mib, 1),
            MEMORY_GROWTH_MIB,
        ),
        *[Check("Memory gained in the last quarter, MiB", growth_mib(rests), FLAT_MIB)] * long,
        Check("Kinds of fault that the run was too short for", len(faults.kinds) - len(faults.counts)),
    ]


def describe(requests: Sequence[Request], faults: Faults, rests: Sequence[Rest]) -> str:
    runs = faults.receipts()
    answers = Counter(f"{r.status} {r.cause or 'OK'}" for r in requests if r.status)
    flat = "has gone flat" if growth_mib(rests) <= FLAT_MIB else "is still rising"
    if len(requests) < FLAT_FROM_REQUESTS:
        flat = f"cannot be judged below {FLAT_FROM_REQUESTS:,} requests"
    return (
        f"Faults: {', '.join(f'{faults.counts[kind]} {kind}' for kind in faults.kinds)}; "
        f"{sum(bool(r.leaving) for r in requests):,} clients left. "
        f"Answers: {', '.join(f'{count:,} × {answer}' for answer, count in answers.most_common())}. "
        f"{sum(outage.waiting for outage in faults.outages):,} jobs waited for a worker as it was killed, "
        f"and {sum(runs[r.number] > 1 for r in requests)} GETs and retry-route POSTs ran again. "
        f"Workers refused {len(faults.noted('refused')):,} jobs "
        f"and dropped {len(faults.noted('dropped')):,}. "
        f"Thresholds at the end: {faults.proxy.state()['source']}. "
        f"At rest after each stage: {' / '.join(f'{rest.memory_mib:.1f}' for rest in rests)} MiB, "
        f"{' / '.join(str(rest.descriptors) for rest in rests)} descriptors. "
        f"Memory {flat}: {growth_mib(rests):+.1f} MiB in the last quarter."
    )


def main() -> list[str]:
    parser = make_parser(__doc__)
    parser.add_argument("--requests", type=positive, default=100_000, help="half of them POSTs")
    parser.add_argument("--seed", type=int, default=1, help="of the requests and the faults")
    parser.add_argument("--policy", choices=policy_names(), default="card", help="of cardlb serve")
    parser.add_argument("--slots", type=positive, default=1, help="for each of the five workers")
    parser.add_argument("--clients", type=positive, default=64, help="connections at once")
    options = parser.parse_args()

    requests, rests = plan_requests(options.requests, options.seed), []
    stages = 4 * math.ceil(len(requests) / STAGE_REQUESTS / 4)
    gc.freeze()  # or the collector would walk a million requests, again and again
    with Rig() as rig:
        faults = Faults(rig, options.policy, options.slots, options.seed)
        clients, began_at = Clients(faults.proxy.port, options.clients), time.monotonic()
        for stage in range(stages):
            note(f"Stage {stage + 1} of {stages}")
            uvloop.run(run_stage(clients, faults, requests[stage::stages]))
            rests.append(read_at_rest(faults.proxy))
        checks = audit(requests, clients, faults, rests, options.slots)
        checks.append(Check("Tracebacks in the proxy's log", rig.output(faults.proxy).count("Traceback")))
        print_table(
            ["Invariant", "found", "at most"],
            ([check.name, f"{check.found:.6g}", f"{check.most:g}"] for check in checks),
        )
        print(
            f"{len(requests):,} requests in {time.monotonic() - began_at:.0f} s, `{options.policy}`, "
            f"seed {options.seed}. {describe(requests, faults, rests)}"
        )
        for deed in faults.unheeded:
            note(f"The proxy did not {deed}")
    return [check.name for check in checks if check.found > check.most]


if __name__ == "__main__":
    run(main)
