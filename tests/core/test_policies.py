import math
import random
from collections import Counter

import pytest

from cardlb import InputError, Thresholds, parse_sizes, recipe
from cardlb.policies import POLICIES
from cardlb.rules import Arrival, Limits, Pool

WEIBULL = parse_sizes("weibull:scv=10")


def choose(name, size, work, cuts=(), limits=(), draw=0.5, number=0):
    pool = Pool(work, work, [1] * len(work))
    return POLICIES[name].rule(Arrival(size, draw, number), pool, Limits(cuts, limits))


@pytest.mark.parametrize("name", POLICIES)
@pytest.mark.parametrize("workers", [1, 2, 3, 17])
@pytest.mark.parametrize("load", [0.0, 0.8, 1.0, 7.0])
def test_every_recipe_is_valid_at_any_load(name, workers, load):
    thresholds = recipe(name, parse_sizes("discrete:sizes=0/1/30,weights=1/9/1"), workers, load)
    POLICIES[name].check(thresholds, workers)
    assert all(map(math.isfinite, thresholds.size_cuts + thresholds.work_limits))


@pytest.mark.parametrize("name", POLICIES)
def test_every_recipe_is_scale_free(name):
    seconds, millis = (recipe(name, parse_sizes(f"lognormal:mean={m},scv=4"), 2, 0.8) for m in (1, 1000))
    assert millis.size_cuts == pytest.approx([1000 * cut for cut in seconds.size_cuts])
    assert millis.work_limits == pytest.approx([1000 * limit for limit in seconds.work_limits])


@pytest.mark.parametrize(("scv", "gamma", "eta"), [(1, 0.3, 1.8), (10, 0.6, 5.2), (100, 2.5, 20)])
def test_recipes_meet_the_papers_constants(scv, gamma, eta):
    sizes = parse_sizes(f"weibull:scv={scv}")
    rigid = recipe("card-rigid", sizes, 2, 0.9)
    assert rigid.size_cuts == pytest.approx([sizes.cut(0.35), sizes.cut(0.65)])
    assert rigid.work_limits == pytest.approx([gamma * math.log(10) * math.sqrt(10)])
    assert recipe("dice", sizes, 2, 0.9).work_limits == pytest.approx([eta * 10 ** (1 / 3)])


@pytest.mark.parametrize(
    ("size", "work", "rank"),
    [(0.5, [9, 9, 9], 0), (1, [3, 9, 9], 0), (1, [3.1, 9, 9], 1), (2, [0, 6, 9], 1), (3, [0, 7, 9], 2)],
)
def test_card_bands(size, work, rank):
    assert choose("card", size, work, [1, 2, 4], [3, 6]) == rank
    assert choose("card", 4, work, [1, 2, 4], [3, 6]) == 2


def test_three_threshold_card():
    def both(size, work):
        return [choose(name, size, work, [1, 2], [3], draw=0.9) for name in ("card-flexible", "card-rigid")]

    assert both(0.5, [9, 9, 9]) == [0, 1]
    assert both(1.5, [3, 4, 9]) == [0, 2]
    assert both(2, [0, 0, 9]) == [2, 2]


def test_dice_takes_the_first_gap_that_fits():
    assert [choose("dice", size, [1, 2, 3], limits=[3, 7]) for size in (1, 2, 5)] == [0, 1, 2]


def test_counting_policies():
    assert choose("least-connections", 1, [2, 1, 3]) == 1
    assert [choose("least-connections", 1, [1, 1, 1], number=n) for n in range(3)] == [0, 1, 2]
    rng = random.Random(1)
    picks = Counter(choose("power-of-two", 1, [0, 1, 2], draw=rng.random()) for _ in range(6000))
    assert (picks[0] / 6000, picks[2]) == (pytest.approx(2 / 3, abs=0.02), 0)


@pytest.mark.parametrize("name", ["sita-e", "card-rigid"])
def test_one_job_size_is_spread_over_all_workers(name):
    found = recipe(name, parse_sizes("discrete:sizes=0.1"), 4, 0.8)
    rng = random.Random(1)
    picks = Counter(
        choose(name, 0.1, [0] * 4, found.size_cuts, found.work_limits, rng.random()) for _ in range(8000)
    )
    assert [picks[worker] / 8000 for worker in range(3)] == pytest.approx([picks[0] / 8000] * 3, abs=0.02)
    assert 0.15 < picks[3] / 8000 < 0.28


@pytest.mark.parametrize("cuts", [[2, 1], [-1, 1], [math.nan]])
def test_bad_thresholds_are_refused(cuts):
    with pytest.raises(InputError, match="size_cuts must be"):
        Thresholds(cuts)


def test_thresholds_stretch_to_another_pool():
    card, four = POLICIES["card"], recipe("card", WEIBULL, 4, 0.8)
    assert card.fit(four, 4) == four
    for workers in (1, 3, 9):
        card.check(card.fit(four, workers), workers)
    assert card.fit(card.as_fallback(4), 6) == card.as_fallback(6)
