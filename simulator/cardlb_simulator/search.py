"""Finds good thresholds for one fixed sample of jobs. It knows nothing of where the sample came from."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.policies import POLICIES, Policy
from cardlb.recipes import Traffic
from cardlb.shape import Shape
from cardlb_simulator.quantiles import judged_tail, nearest_judged
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting, new_model

Mapper = Callable[[Callable[[Floats], float], Sequence[Floats]], Iterable[float]]

_BATCH = 1 << 15
_FAR = 14.0  # a share or a limit e^14 from the usual acts as none or all
_MOST_KNOTS = 10
_FEW_WAIT = 0.001  # a share of the jobs that is too small to tune for
_TAIL_PENALTY = 20  # a tail 1% over its limit outweighs a mean that is lower by a sixth


@dataclass(frozen=True)
class Sample:
    """Jobs to judge thresholds by: on the mean response time, or on a percentile."""

    jobs: Jobs
    setting: Setting
    percentile: float | None = None
    tail_limits: Floats | None = None  # one for each percentile of `tail`
    recorded_jobs: int | None = None  # how many jobs these were made from, if they repeat them
    hop: float = 0.0  # the seconds within each size that least-connections would not spend

    @property
    def distinct_jobs(self) -> int:
        return min(len(self.jobs.gaps), self.recorded_jobs or len(self.jobs.gaps))

    @property
    def tail(self) -> tuple[float, ...]:
        return judged_tail(self.distinct_jobs)

    def for_policy(self, policy: Policy, traffic: Traffic | None = None) -> "Sample":
        """With the limits on the tail that this policy must keep to, if any: those of least-connections.

        It pays no hop. Where the hop alone takes the recipe for `traffic` past its tail, the recipe's tail is
        the limit, since giving up the mean would not win that back.
        """
        if not policy.guards_tail:
            return self
        usual = POLICIES["least-connections"], Thresholds()
        as_work = replace(self, setting=replace(self.setting, hop=0.0))
        limits = as_work._tail_of(*usual)
        if self.hop:
            bare = self.jobs._replace(sizes=np.maximum(self.jobs.sizes - self.hop, 0))
            with_hop, limits = limits, replace(as_work, jobs=bare)._tail_of(*usual)
            if traffic:
                limits = np.maximum(
                    limits, np.minimum(self._tail_of(policy, policy.recipe(traffic)), with_hop)
                )
        return replace(self, tail_limits=limits)

    def never_waits(self, policy: Policy) -> bool:
        """Whether slots are nearly always to spare. The thresholds then make no difference."""
        members, slots = self.setting.members, len(self.setting.speeds)
        if slots == len(members) or not (members and (policy.holding or (policy.ranked and members[1:]))):
            return False
        arrivals = np.cumsum(self.jobs.gaps)
        ends = np.sort(arrivals + self.responses(POLICIES["least-connections"], Thresholds()))
        found = np.arange(len(arrivals)) - np.searchsorted(ends, arrivals)
        return bool(np.mean(found >= slots - 1) < _FEW_WAIT)

    def _tail_of(self, policy: Policy, thresholds: Thresholds) -> Floats:
        return np.asarray(np.percentile(self.responses(policy, thresholds), self.tail))

    def responses(self, policy: Policy, thresholds: Thresholds) -> Floats:
        """In order of arrival."""
        model, responses = new_model(policy, thresholds, self.setting), np.empty(len(self.jobs.gaps))
        for start in range(0, len(responses), _BATCH):
            served = model.feed(self.jobs.part(start, start + _BATCH))
            responses[served.numbers] = served.responses
        served = model.drain()
        responses[served.numbers] = served.responses
        return responses

    def score(self, policy: Policy, thresholds: Thresholds) -> float:
        responses = self.responses(policy, thresholds)
        score = float(responses.mean())
        if percent := self.percentile and nearest_judged(self.percentile, self.distinct_jobs):
            # A percentile cannot see a few jobs starve without end, so the mean has a small say too.
            score = 0.01 * score + float(np.percentile(responses, percent))
        if self.tail_limits is None:
            return score
        return score * _tail_penalty(np.percentile(responses, self.tail), self.tail_limits)


def _tail_penalty(tail: Floats, limits: Floats) -> float:
    """A factor on a score: 1 within the limits."""
    return 1 + _TAIL_PENALTY * float(np.maximum(tail / (limits + 1e-300) - 1, 0).sum())


def search(
    policy: Policy,
    sample: Sample,
    traffic: Traffic,
    budget: int,
    start: Shape | None = None,
    mapper: Mapper = map,
    progress: Callable[[float], None] | None = None,
    reach: float = math.inf,
) -> Shape:
    """A pattern search of about `budget` simulations, which moves whole lists first and single entries last.

    A point is the log-odds of each cut's load share, then the logarithm of each work limit. None of
    these goes further than `reach` from the recipe's.
    """
    recipe = Shape.of(policy.recipe(traffic), traffic.sizes)
    cuts, limits = map(len, recipe)
    sample, spent = sample.for_policy(policy, traffic), 0

    low, high = (np.clip(_point(recipe) + way * reach, -_FAR, _FAR) for way in (-1, 1))

    def score(point: Floats) -> float:
        return sample.score(policy, _shape(point, cuts).thresholds(traffic.sizes))

    def best_of(points: Sequence[Floats]) -> tuple[float, Floats]:
        nonlocal spent
        spent += len(points)
        if progress:
            progress(min(spent / budget, 1))
        return min(zip(mapper(score, points), points, strict=True), key=lambda pair: pair[0])

    # The recipes suit heavy load. At lighter load the best cuts lie far higher, towards `lwl`.
    shifts = [(0, 0), (1, 0), (1, -2), (2.5, -1), (0, -2), (5, 0), (0, 2), (2, 4)]
    starts = [_point(recipe) + np.repeat(shift, [cuts, limits]) for shift in shifts]
    lowest, point = best_of(
        [np.clip(each, low, high) for each in starts + ([_point(start)] if start else [])]
    )

    rounds = [
        (2, 1.0),
        (3, 0.7),
        (5, 0.5),
        (_MOST_KNOTS, 0.5),
        (3, 0.25),
        (_MOST_KNOTS, 0.2),
        (3, 0.08),
        (2, 0.02),
    ]
    for knots, step in rounds:
        for _ in range(3):
            before = lowest
            for direction in _directions(cuts, limits, knots):
                moves = [step * direction, -step * direction]
                while spent < budget:
                    found, there = best_of([np.clip(point + move, low, high) for move in moves])
                    if found >= lowest * (1 - 1e-4):
                        break
                    moves = [there - point, 2.5 * (there - point)]
                    lowest, point = found, there
            if lowest > 0.995 * before:
                break
    return _shape(point, cuts)


def fewest(suffice: Callable[[int], object], too_few: int, most: int) -> int | None:
    """The least count that suffices, sought upwards in growing steps. None if `most` does not."""
    step = 1
    while not suffice(enough := min(too_few + step, most)):
        if enough == most:
            return None
        too_few, step = enough, 2 * step
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if suffice(middle) else (middle, enough)
    return enough


def _directions(cuts: int, limits: int, knots: int) -> Iterator[Floats]:
    """Each list as a whole, then a bump at each of `knots` places along it."""
    for before, length, after in ((0, cuts, limits), (cuts, limits, 0)):
        bumps = [np.ones(length)] if length else []
        if length > 1:
            places = np.linspace(0, length - 1, min(knots, length))
            bumps += [np.interp(range(length), places, peak) for peak in np.eye(len(places))]
        yield from (np.pad(bump, (before, after)) for bump in bumps)


def _point(shape: Shape) -> Floats:
    shares = np.array(shape.load_shares)
    with np.errstate(divide="ignore"):
        point: Floats = np.log(np.append(shares / (1 - shares), shape.work_limits))
    return np.clip(point, -_FAR, _FAR)


def _shape(point: Floats, cuts: int) -> Shape:
    shares = np.sort(1 / (1 + np.exp(-point[:cuts])))
    return Shape(tuple(shares.tolist()), tuple(np.exp(point[cuts:]).tolist()))
