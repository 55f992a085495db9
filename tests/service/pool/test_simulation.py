"""Replicas under faults from a seed. benchmarks/replica_faults.py runs many more seeds."""

import pytest

from tests.service.pool.simulation.world import WITHOUT, Violation, simulate


@pytest.mark.parametrize("seed", range(12))
def test_the_invariants_hold(redis, seed):
    counts = simulate(seed, redis.port).counts
    assert counts["jobs"] > 30 and counts["faults"] > 1


def test_a_seed_always_gives_the_same_run(redis):
    assert simulate(1, redis.port) == simulate(1, redis.port) != simulate(2, redis.port)


@pytest.mark.parametrize(
    ("part", "harm"),
    [("fencing", "the wrong jobs|two jobs"), ("healing", "not been served|still has|is lost")],
)
def test_it_fails_without(redis, part, harm):
    with pytest.raises(Violation, match=harm):
        for seed in range(100):
            simulate(seed, redis.port, WITHOUT[part])
