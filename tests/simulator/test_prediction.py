"""The predictor in simulated time, on made-up services whose true times are known."""

import json

import numpy as np
import pytest
import xgboost

from cardlb import Thresholds
from cardlb.learning.calibration import Calibration
from cardlb.learning.routes import kind_of
from cardlb.learning.trainer import Example, Trainer
from cardlb.policies import POLICIES
from cardlb.prediction.features import Names, field_of, identities
from cardlb.prediction.reading import Sample as Body
from cardlb.prediction.reading import read_features
from cardlb.prediction.trees import TrainingSet, Trees
from cardlb_simulator.online import fit as fitting
from cardlb_simulator.online.loop import LearningLoop, Reading
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.batches import Jobs
from cardlb_simulator.twin.models import Setting


def service(count, seed=1):
    """Its time is steps times a factor for the mode. `seed` and `note` say nothing."""
    rng, names = np.random.default_rng(seed), Names()
    steps, best = rng.lognormal(3, 1, count).round() + 1, rng.random(count) < 0.3
    readings = []
    for number in range(count):
        document = {"steps": steps[number], "seed": rng.integers(10**6).item(), "note": "job " * (number % 9)}
        body = json.dumps(document | ({"mode": "best"} if best[number] else {"fast": "none"})).encode()
        readings.append(
            Reading(kind_of(b"POST", b"/"), read_features(names, b"POST", b"/", b"", Body.of(body)))
        )
    return readings, steps * np.where(best, 5, 1) * rng.lognormal(0, 0.2, count) / 20, steps, names


def run(readings, sizes, tags=np.nan):
    """The loop, and the mean response time of `sjf` under it as a share of `fcfs`'s."""
    rng = np.random.default_rng(2)
    gaps = rng.exponential(sizes.mean() / 2 / 0.85, len(sizes))
    jobs, loop = (
        Jobs(gaps, sizes, tags * np.ones(len(sizes)), rng.random(len(sizes))),
        LearningLoop(POLICIES["sjf"], [1.0] * 2),
    )
    peer = Sample(jobs._replace(estimates=sizes), Setting([1.0] * 2)).responses(
        POLICIES["fcfs"], Thresholds()
    )
    return loop, loop.responses(jobs, readings).mean() / peer.mean()


def predicted(loop):
    return loop.learner.window.since(0)["predicted"] > 0


def typical_error(estimates, sizes):
    return np.exp(np.median(np.abs(np.log(estimates / sizes))))


def test_it_is_in_use_within_100_jobs_and_finds_the_fields_and_the_mean():
    readings, sizes, _, names = service(800)
    loop, share = run(readings, sizes)
    assert (predicted(loop)[100:].all(), share < 0.7) == (True, True)
    assert typical_error(loop.estimates[400:], sizes[400:]) < 1.35
    assert loop.estimates[400:].sum() == pytest.approx(sizes[400:].sum(), rel=0.2)
    first, second = (names.by_hash()[field] for field in list(loop.plan.model.trees.shares)[:2])
    assert (first, second in ("json:mode", "json:fast")) == ("json:steps", True)


@pytest.mark.parametrize("seed", range(4))
def test_it_is_not_used_where_the_requests_say_nothing(seed):
    readings, sizes, *_ = service(400, seed)
    loop, _ = run(readings, np.random.default_rng(seed).permutation(sizes))
    assert not predicted(loop).any()


def test_it_follows_a_drift_that_turns_all_that_it_knew_around():
    readings, sizes, *_ = service(1200)
    sizes[600:] = np.median(sizes) ** 2 / sizes[600:]
    loop, _ = run(readings, sizes)
    assert not predicted(loop)[600:700].all()
    assert typical_error(loop.estimates[900:], sizes[900:]) < 1.5


def test_an_exact_tag_is_left_alone_and_a_partial_one_is_improved():
    readings, sizes, steps, _ = service(500)
    assert not predicted(run(readings, sizes, 1000 * sizes)[0]).any()
    (helped, _), (alone, _) = run(readings, sizes, steps), run((), sizes, steps)
    errors = [typical_error(loop.estimates[250:], sizes[250:]) for loop in (helped, alone)]
    assert errors[0] < 1.3 < 1.8 < errors[1]


def test_jobs_too_short_to_repay_it_are_not_read():
    readings, sizes, *_ = service(300)
    loop, _ = run(readings, sizes / sizes.mean() / 1000)
    assert (loop.plan.reads, loop.learner.trainer.count < 60, predicted(loop).any()) == (False, True, False)


def test_our_trees_say_what_xgboost_says_also_after_a_round_trip(monkeypatch):
    readings, sizes, *_ = service(400)
    training, boosters = TrainingSet([each.features for each in readings], sizes, *np.ones((2, 400)), 400), []
    train = xgboost.train
    monkeypatch.setattr(xgboost, "train", lambda *given: boosters.append(train(*given)) or boosters[0])
    trees = Trees.from_bytes(fitting.fit(training).to_bytes())
    data = xgboost.DMatrix(fitting._tabulate(training)[1], base_margin=np.zeros(400))
    expected = boosters[0].predict(data, output_margin=True)
    assert [trees.log_factor(each) for each in training.features] == pytest.approx(expected, abs=1e-4)
    with pytest.raises(ValueError, match="damaged"):
        Trees.from_bytes(trees.to_bytes()[:-99])


class Lesson:
    """A trainer that is fed by hand, and whose fits are ready at once."""

    def __init__(self):
        self.trainer, self.fits, self._calibration = Trainer(), [], Calibration(untagged=0.04)

    def teach(self, readings, seconds):
        for first in range(0, len(seconds), 5):
            jobs = zip(readings[first : first + 5], seconds[first : first + 5], strict=False)
            self.trainer.observe(
                [Example(job.features, job.route, 0, time) for job, time in jobs], self._calibration
            )
            if training := self.trainer.due(self._calibration):
                self.fits.append(self.trainer.count)
                self.trainer.adopt(fitting.fit(training), training.upto, self._calibration)

    def error(self, readings, seconds):
        predictions = [self.trainer.model.predict(job.features, job.route, 0.04) for job in readings]
        return typical_error(np.array(predictions), seconds)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_spell_costs_neither_the_trees_nor_the_jobs_behind_them(seed):
    readings, sizes, *_ = service(800, seed)
    sizes, lesson = sizes * 0.02 / sizes.mean(), Lesson()
    lesson.teach(readings[:500], sizes[:500])
    lesson.teach(readings[500:640], sizes[500:640] + np.random.default_rng(seed).exponential(0.1, 140))
    assert len(lesson.trainer.examples) == 640
    lesson.teach(readings[640:680], sizes[640:680])
    assert len(lesson.trainer.examples) >= 500
    assert lesson.error(readings[680:], sizes[680:]) < 1.5


def test_a_machine_whose_speed_swings_costs_neither_the_trees_nor_more_fits():
    readings, sizes, *_ = service(1500)
    steady, swinging = Lesson(), Lesson()
    steady.teach(readings, sizes)
    speeds = np.where(np.arange(1500) // 80 % 2, 2, 1)
    for first in range(0, 1500, 100):
        swinging.teach(readings[first : first + 100], (sizes / speeds)[first : first + 100])
        assert swinging.trainer.model.in_use
    assert (len(swinging.trainer.examples), len(swinging.fits) <= len(steady.fits) + 1) == (1500, True)


def test_fits_grow_rare_once_little_is_left_and_come_again_for_a_new_kind_of_job():
    readings, sizes, steps, _ = service(2600)
    lesson = Lesson()
    lesson.teach(readings[:2000], sizes[:2000])
    assert (lesson.trainer.steady, sum(count > 300 for count in lesson.fits) <= 2) == (True, True)
    sizes[steps % 2 == 0] *= 8
    sizes[steps > 30] /= 20
    lesson.teach(readings[2000:2400], sizes[2000:2400])
    assert lesson.fits[-1] > 2000


@pytest.mark.parametrize("words_matter", [False, True])
def test_the_words_of_a_long_text_are_read_only_if_they_tell_more_than_its_length(words_matter):
    rng, names = np.random.default_rng(1), Names()
    lengths, slow = rng.lognormal(5, 0.8, 300).astype(int) + 60, rng.random(300) < 0.5
    bodies = [
        Body.of((b"slow " if each else b"fast ") + b" ".join(rng.choice([b"one", b"two", b"six"], length)))
        for length, each in zip(lengths, slow, strict=True)
    ]
    seconds = lengths * np.where(slow & words_matter, 10, 1) * rng.lognormal(0, 0.1, 300)

    def read(worded=None):
        return [read_features(names, b"POST", b"/", b"", body, worded) for body in bodies]

    trees = fitting.fit(TrainingSet(read(), seconds, np.full(300, seconds.mean()), np.ones(300), 300))
    assert bool(trees.worded) == words_matter
    assert list(map(trees.log_factor, read(trees.worded))) == list(map(trees.log_factor, read()))
    text = next(field for field, name in names.by_hash().items() if name == "text")
    of_text = [each for each in identities(read(trees.worded)[0]).tolist() if field_of(each) == text]
    assert (len(of_text) > 1) == words_matter  # the one is its length
