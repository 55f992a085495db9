"""What `reserve` gains over `fcfs` on the first recorded requests, while it is still learning their sizes.

With the times shuffled among the requests there is nothing to learn, and it must then do no harm.
"""

import argparse
import sys

import numpy as np

from cardlb import InputError
from cardlb.distributions import Floats
from cardlb.policies import POLICIES
from cardlb_simulator.online.comparison import first_jobs, workload_of
from cardlb_simulator.online.untagged import Readings, Trial, read_all
from cardlb_simulator.traces.recorded import read_requests

WORKERS, LOAD, JOBS = 4, 0.85, 500
MOST_MEAN, MOST_WHEN_SHUFFLED = 0.70, 1.05


def responses(readings: Readings, seconds: Floats, seed: int, shuffled: bool) -> list[Floats]:
    """Under `reserve`, then under `fcfs`."""
    if shuffled:
        seconds = np.random.default_rng([seed, 1]).permutation(seconds)
    trial = Trial(workload_of(seconds, WORKERS, LOAD), seconds, readings, [seed, 0])
    return [trial.without_tags(POLICIES[name]).responses for name in ("reserve", "fcfs")]


def shares(reserve: Floats, fcfs: Floats) -> tuple[float, float]:
    return float(reserve.mean() / fcfs.mean()), float(np.percentile(reserve, 99) / np.percentile(fcfs, 99))


def report(readings: Readings, seconds: Floats, seeds: int, shuffled: bool) -> tuple[float, float]:
    """Prints a row, and returns the shares of the mean and p99 over all seeds' jobs."""
    runs = np.array([responses(readings, seconds, seed, shuffled) for seed in range(1, seeds + 1)])
    pooled, by_seed = shares(runs[:, 0], runs[:, 1]), np.array([shares(*run) for run in runs]).T
    cells = [
        f"{share:.3f} ({min(each):.2f} to {max(each):.2f})"
        for share, each in zip(pooled, by_seed, strict=True)
    ]
    print(f"| {'shuffled' if shuffled else 'as recorded'} | {' | '.join(cells)} |", flush=True)
    return pooled


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("requests", metavar="FILE", help="recorded requests, with their seconds")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    try:
        requests, seconds = first_jobs(read_requests(arguments.requests), JOBS)
    except InputError as error:
        parser.error(str(error))
    readings = read_all(requests)
    print(f"The first {len(seconds)} jobs, {WORKERS} workers at load {LOAD}, {arguments.seeds} seeds.\n")
    print("| reserve as a share of fcfs | mean (range) | p99 (range) |\n|---|--:|--:|")
    mean, _ = report(readings, seconds, arguments.seeds, shuffled=False)
    worst = max(report(readings, seconds, arguments.seeds, shuffled=True))
    if mean > MOST_MEAN:
        print(f"Failed: as recorded, the mean is over {MOST_MEAN:.2f}.", file=sys.stderr)
    if worst > MOST_WHEN_SHUFFLED:
        print(f"Failed: shuffled, the mean or p99 is over {MOST_WHEN_SHUFFLED:.2f}.", file=sys.stderr)
    return int(mean > MOST_MEAN or worst > MOST_WHEN_SHUFFLED)


if __name__ == "__main__":
    sys.exit(main())
