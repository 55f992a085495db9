"""Fills numba's cache with every kernel of the twin, so that no container has to compile one."""

from concurrent.futures import ProcessPoolExecutor

from cardlb import policy_names
from cardlb_simulator import Workload, simulate


def compile_kernels(policy: str) -> None:
    # Two equal workers, more than two, and unequal ones each have a kernel of their own.
    for speeds in ([1.0, 1.0], [1.0, 1.0, 1.0], [1.0, 1.0, 2.0]):
        workload = Workload.poisson("exponential:mean=1", workers=len(speeds), load=0.5)
        simulate(workload.at_speeds(speeds), [policy], jobs=1000, trials=1)


if __name__ == "__main__":
    with ProcessPoolExecutor(max_workers=2) as executor:
        list(executor.map(compile_kernels, policy_names()))
