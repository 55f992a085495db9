"""How many workers a policy needs to meet a target, for the same arrivals."""

import functools
import math

from cardlb import InputError, Thresholds
from cardlb.policies import get_policy
from cardlb_simulator.results import Result
from cardlb_simulator.search import fewest
from cardlb_simulator.simulation import check_seed, run_entries
from cardlb_simulator.tuning import Objective, fit
from cardlb_simulator.workload import Workload

_EFFORT = 30_000_000
_JOBS, _TRIALS = 500_000, 4
LIGHTEST_LOAD = 0.02  # the search gives up here


def workers_needed(
    workload: Workload, policy: str, target: float, *, objective: str = "mean", seed: int = 1
) -> tuple[int, Result] | None:
    """The fewest workers on which `objective` is at most `target` seconds, and the result there.

    Thresholds are tuned briefly for each size of pool. None if even a pool that is 98% idle misses.
    """
    chosen, goal = get_policy(policy), Objective(objective)
    check_seed(seed)
    if not 0 < target < math.inf:
        raise InputError(f"the target must be a number of seconds above 0, not {target:g}")
    jobs, trials = (None, None) if workload.replayed_jobs else (_JOBS, _TRIALS)

    @functools.cache
    def meeting(workers: int) -> Result | None:
        pool = workload.on_workers(workers)
        if pool.load >= 1:
            return None
        choices: list[Thresholds | None] = [chosen.as_fallback(len(pool._setting_for(chosen).speeds))]
        if chosen.has_thresholds:
            choices.append(fit(pool, chosen, goal, seed, _EFFORT))
        results = run_entries(pool, [(chosen, thresholds) for thresholds in choices], jobs, trials, seed)
        return min((r for r in results if r.stable and goal.of(r) <= target), key=goal.of, default=None)

    busy = workload.load * workload.workers  # in workers of the mean speed
    most = min(max(math.ceil(busy / LIGHTEST_LOAD), workload.workers), workload._most_workers)
    # No policy is faster than the jobs themselves, which `lwl` shows on a pool that is nearly idle.
    (floor,) = run_entries(
        workload.on_workers(most), [(get_policy("lwl"), None)], jobs and jobs // 10, trials, seed
    )
    if goal.of(floor) > 1.05 * target:
        return None
    enough = fewest(meeting, 0 if workload.speeds else math.floor(busy + 1e-9), most)
    return (enough, result) if enough and (result := meeting(enough)) else None
