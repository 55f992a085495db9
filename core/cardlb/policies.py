"""The registry of policies, which feeds the proxy, the twin, the tuner, the help and the tests.

To add a policy, write its rule in `rules.py` and add an entry here.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cardlb import recipes, rules
from cardlb.distributions import SizeDistribution
from cardlb.errors import InputError
from cardlb.thresholds import Thresholds, stretch


class Holding(NamedTuple):
    """How a held policy runs its one queue."""

    key: Callable[[float, float, rules.Limits], float]  # of a size and an arrival; the lowest starts first
    may_start: Callable[[rules.LastWorker, rules.Limits], bool] = rules.always


@dataclass(frozen=True)
class Policy:
    name: str
    summary: str
    rule: rules.Rule = rules.least_work
    holding: Holding | None = None  # in place of a rule
    ranked: bool = False  # the rule sees the workers from least work to most
    counts_jobs: bool = False  # the rule reads `pool.jobs` and not `pool.work`
    recipe: Callable[[recipes.Traffic], Thresholds] = recipes.no_thresholds
    # How many size cuts and work limits the rule reads on n workers.
    lengths: Callable[[int], tuple[int, int]] = lambda workers: (0, 0)
    guards_tail: bool = False  # it is tuned to keep p99 and p99.9 within those of least-connections

    @property
    def has_thresholds(self) -> bool:
        return self.recipe is not recipes.no_thresholds

    @property
    def fallback(self) -> "Policy":
        """What this policy acts as without thresholds, and what its thresholds must beat."""
        if not self.has_thresholds:
            return self
        return POLICIES["fcfs" if self.guards_tail else "sjf" if self.holding else "lwl"]

    @property
    def follows_load(self) -> bool:
        """The others go by a fixed role, by turns or by chance."""
        return self.ranked or self.counts_jobs or self.holding is not None

    @property
    def orders_by_size(self) -> bool:
        return self.holding is not None and self.holding.key is not rules.oldest_first

    @property
    def tuned_online(self) -> bool:
        """The others fix each worker's role, and keep to their recipes."""
        return self.has_thresholds and (self.ranked or self.holding is not None)

    @property
    def when_blind(self) -> "Policy":
        """What it acts as if estimates are useless. One queue is what `lwl` would be with true sizes."""
        return POLICIES["fcfs"] if self.ranked and self.has_thresholds else self

    def check(self, thresholds: Thresholds, workers: int) -> None:
        cuts, limits = self.lengths(workers)
        given = len(thresholds.size_cuts), len(thresholds.work_limits)
        if given != (cuts, limits):
            raise InputError(
                f"{self.name} on {workers} worker(s) takes {cuts} size_cuts and {limits} work_limits, not "
                f"{given[0]} and {given[1]}: correct them, or tune again for this number of workers"
            )

    def fit(self, thresholds: Thresholds, workers: int) -> Thresholds | None:
        """Thresholds from a pool of another size, stretched to this one. None if they are too few."""
        pairs = list(zip((thresholds.size_cuts, thresholds.work_limits), self.lengths(workers), strict=True))
        if any(count and not values for values, count in pairs):
            return None
        return Thresholds(*(stretch(values, count) for values, count in pairs))

    def as_fallback(self, workers: int) -> Thresholds | None:
        """Thresholds that make this policy act as its fallback, if there are any."""
        if not (self.ranked or self.holding):
            return None
        if self.guards_tail:
            return Thresholds([0, 0], [math.inf, math.inf, 0, 0])
        return Thresholds(*([math.inf] * count for count in self.lengths(workers)))


POLICIES = {
    policy.name: policy
    for policy in (
        Policy(
            "card",
            "multi-band CARD, on workers ranked by their work",
            rules.card_bands,
            ranked=True,
            recipe=recipes.ranked_bands,
            lengths=lambda workers: (workers, workers - 1),
        ),
        Policy(
            "card-multiband-rigid",
            "multi-band CARD, on workers in fixed order",
            rules.card_bands,
            recipe=recipes.fixed_bands,
            lengths=lambda workers: (workers, workers - 1),
        ),
        Policy(
            "card-flexible",
            "three-threshold CARD; the worker with most work is the long one",
            rules.card_flexible,
            ranked=True,
            recipe=recipes.three_thresholds,
            lengths=lambda workers: (2, 1),
        ),
        Policy(
            "card-rigid",
            "three-threshold CARD; the last worker is the long one",
            rules.card_rigid,
            recipe=recipes.three_thresholds,
            lengths=lambda workers: (2, 1),
        ),
        Policy(
            "dice",
            "the least busy worker that the job fits on",
            rules.dice,
            ranked=True,
            recipe=recipes.dice,
            lengths=lambda workers: (0, workers - 1),
        ),
        Policy(
            "sita-e",
            "fixed size bands of equal load",
            rules.sita,
            recipe=recipes.equal_load,
            lengths=lambda workers: (workers - 1, 0),
        ),
        Policy(
            "sita-o",
            "fixed size bands of the best split",
            rules.sita,
            recipe=recipes.best_split,
            lengths=lambda workers: (workers - 1, 0),
        ),
        Policy("lwl", "the worker with least work left", rules.least_work, ranked=True),
        Policy("least-connections", "the worker with fewest jobs", rules.least_connections, counts_jobs=True),
        Policy("power-of-two", "the emptier of two random workers", rules.power_of_two, counts_jobs=True),
        Policy("round-robin", "each worker in turn", rules.round_robin),
        Policy("random", "any worker", rules.uniform_random),
        Policy("fcfs", "one queue, the oldest job first", holding=Holding(rules.oldest_first)),
        Policy("sjf", "one queue, the smallest job first", holding=Holding(rules.smallest_first)),
        Policy(
            "reserve",
            "as sjf, but a large job may not take the last idle worker",
            holding=Holding(rules.smallest_first, rules.unless_it_blocks),
            recipe=recipes.reserve,
            lengths=lambda workers: (0, 2),
        ),
        Policy(
            "balanced",
            "as reserve, but waiting counts in a job's favour, which guards the tail",
            holding=Holding(rules.with_head_start, rules.unless_it_blocks),
            recipe=recipes.balanced,
            lengths=lambda workers: (2, 4),
            guards_tail=True,
        ),
    )
}


def get_policy(name: str) -> Policy:
    try:
        return POLICIES[name]
    except KeyError:
        raise InputError(f"unknown policy {name!r}: choose from {', '.join(POLICIES)}") from None


def check_queue(policy: Policy, send_at_once: bool) -> None:
    if policy.holding and send_at_once:
        raise InputError(
            f"{policy.name} holds jobs in the proxy, and queue = worker sends them on at once: "
            "use --queue proxy, or a policy that assigns on arrival, such as card"
        )


def policy_names() -> list[str]:
    return list(POLICIES)


def recipe(policy: str, sizes: SizeDistribution, workers: int, load: float) -> Thresholds:
    """The paper's thresholds for a policy on equal workers."""
    if workers < 1:
        raise InputError(f"there must be 1 worker or more, not {workers}")
    return get_policy(policy).recipe(recipes.Traffic(sizes, load, [1.0] * workers))
