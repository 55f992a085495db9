"""Turns recent jobs into a plan: estimates, speeds and thresholds. Simulating is left to the tuner.

A choice of thresholds is kept as a Shape, and turned into seconds again whenever the estimates are
refitted. So the cuts follow a drift in sizes, and stay on the atoms that they split.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cardlb import theory
from cardlb.backlog import Congestion, backlogs
from cardlb.distributions import Empirical, Floats
from cardlb.learning.calibration import Calibration, calibrate
from cardlb.learning.concurrency.studies import Visits
from cardlb.learning.plan import Choice, Context, Plan, Recent
from cardlb.learning.reviews import ReviewSchedule
from cardlb.learning.shifts import ShiftDetector
from cardlb.learning.slot_planner import SlotPlanner, slot_speeds
from cardlb.learning.trainer import Example, Trainer
from cardlb.learning.warmth.samples import Start
from cardlb.learning.warmth.study import WarmStudy
from cardlb.learning.window import Rows, Window
from cardlb.policies import POLICIES
from cardlb.prediction.features import Features
from cardlb.recipes import Traffic, outgrown_at

WINDOW_JOBS = 200_000  # at scv 100, one job in 5,000 carries a tenth of the load
_JOBS_PER_SPREAD = 4000  # this many times 1 + scv measure the load to 1.6%, so more are not looked at
_CALIBRATION_JOBS = 20_000
_JITTER_SECONDS = 0.01  # what a busy machine adds to tiny jobs is no shift in sizes
_SPELL_FACTOR = 2.5  # a machine's speed swings by up to this much, and comes back
_BACKLOG_EVERY_JOBS = 40  # between refits, the backlog is looked at this often,
_BACKLOG_JOBS = 1000  # and over this many jobs
_BLIND_JOBS = 100
_RECIPE_JOBS = 200
_HELD_RECIPE_JOBS = 30  # it needs only the rate of arrivals
# Reading a request costs up to 0.3 ms. It is done for a mean of at least, and a rate of at most, these.
_WORTH_READING = ((0.005, 500), (0.1, 2000))
_SAMPLED_BELOW_SECONDS = 0.5  # beside a longer mean job, learning from every one costs nothing


class Learner:
    def __init__(self) -> None:
        self.window = Window(WINDOW_JOBS)
        self.trainer = Trainer()
        self.slots, self.warmth = SlotPlanner(), WarmStudy()
        self.choices: dict[tuple[str, int], Choice] = {}  # by policy and number of workers
        self.sizes_since = self.rate_since = 0  # the first jobs after the last shifts
        self.shifts = 0
        self._span = WINDOW_JOBS  # how many of the latest jobs a refit looks at
        self._plan: Plan | None = None
        self._events_since_plan = 0  # arrivals and completions
        self._backlog_limit = math.inf  # seconds; a longer backlog calls for a refit
        self._backlog_seen_at = 0  # the count of jobs then
        self._reviews = ReviewSchedule()
        self._tags = ShiftDetector(_mean_log, 0.4)
        self._services = _service_shifts()
        self._gaps = ShiftDetector(_log_mean_without_a_pause, 0.1)

    def observe(
        self,
        arrivals: Rows,
        services: Rows,
        features: Mapping[int, Features] | None = None,
        visits: Visits | None = None,
        starts: Sequence[Start] = (),
    ) -> None:
        """`features` is of served jobs, by their numbers."""
        self.window.add(arrivals)
        self.window.complete(services)
        seconds = services["seconds"]
        self.window.revise(*self.warmth.observe(len(arrivals), starts), "cold")
        if shared := visits and len(visits.ended):
            self._take_out_sharing(visits)
        if revised := self.warmth.review(self._times):
            self.window.revise(*revised, "cold")
            self._learn_again(revised[0])
            self._events_since_plan = WINDOW_JOBS
        if shared or self.warmth.found:
            seconds = np.fmin(
                seconds, self.calibration.when_warm(self.window.rows(services["number"]))["seconds"]
            )
        if features:
            self._add_examples(features)
        self._events_since_plan += len(arrivals) + len(services)
        resized = (
            self._tags.add(arrivals["tag"][arrivals["kind"] >= 0]),
            self._services.add(seconds),
        )
        shifts = [jobs for jobs in (*resized, self._gaps.add(arrivals["gap"])) if jobs]
        if shifts:
            self.rate_since = max(self.window.count - min(shifts), self.rate_since)
            self.sizes_since = self.rate_since if any(resized) else self.sizes_since
            self.shifts += 1
            self.choices.clear()
            self._events_since_plan = WINDOW_JOBS

    def plan(self, context: Context) -> Plan:
        """The same object as before, unless enough has changed to be worth a refit."""
        self.warmth.follow(context.warm, dict.fromkeys(context.workers), self.calibration.untagged)
        jobs = min(self.window.length_since(self.rate_since), self._span)
        # A plan that watches the backlog can stand for longer.
        watches = self._backlog_limit < math.inf and jobs > _RECIPE_JOBS
        stale = self._events_since_plan > jobs // (2 if watches else 5)
        if self._plan is None or stale or context != self._plan.context or self._backlog_has_grown():
            self._backlog_limit = math.inf
            plan, self._events_since_plan = self._refit(context), 0
            reads = context.predict and _worth_reading(plan.recent)
            self._plan = replace(plan, reads=reads, findings=dict(self.slots.studies.findings))
        model = self.trainer.model if self._plan.reads else None
        samples = self.trainer.steady and self._plan.calibration.untagged < _SAMPLED_BELOW_SECONDS
        warm = tuple(self.warmth.found.values())
        marks = bool(warm) or (self.warmth.searches and _worth_reading(self._plan.recent))
        plan = self._plan
        if model is not plan.model or (samples, warm, marks) != (plan.samples, plan.warm, plan.marks):
            self._plan = replace(plan, model=model, samples=samples, warm=warm, marks=marks)
        return self._plan

    @property
    def calibration(self) -> Calibration:
        return self._plan.calibration if self._plan else Calibration()

    def due_for_review(self) -> Recent | None:
        """What the tuner should look at now, if anything. It then counts as reviewed."""
        plan = self._plan
        recent = plan and plan.recent
        if (
            not plan
            or not recent
            or plan.blind
            or plan.context.pinned
            or not POLICIES[recent.policy].tuned_online
        ):
            return None
        subject = recent.policy, len(recent.speeds), recent.shifts
        due = len(recent.speeds) > 1 and self._reviews.take_turn(
            POLICIES[recent.policy], subject, len(recent.gaps), self.window.count
        )
        return recent if due else None

    def adopt(self, reviewed: Recent, choice: Choice) -> None:
        if reviewed.shifts == self.shifts:  # else it was tuned for traffic that is gone
            self.choices[reviewed.policy, len(reviewed.speeds)] = choice
            self._events_since_plan = WINDOW_JOBS
            self._reviews.found_gain()

    def _backlog_has_grown(self) -> bool:
        """A look at the latest jobs alone, which costs far less than a refit."""
        count, recent = self.window.count, self._plan and self._plan.recent
        if (
            not recent
            or self._backlog_limit == math.inf
            or count < self._backlog_seen_at + _BACKLOG_EVERY_JOBS
        ):
            return False
        self._backlog_seen_at = count
        rows = self.window.since(max(self.rate_since, count - _BACKLOG_JOBS))
        sizes = _sizes(rows, self.calibration)[0]
        return bool(backlogs(rows["gap"], sizes, sum(recent.speeds))[-1] > self._backlog_limit)

    def _take_out_sharing(self, visits: Visits) -> None:
        """Replace the times of jobs that ran beside others by what they would have taken alone."""
        window, calibration, before = self.window, self.calibration, dict(self.slots.studies.findings)
        numbers, seconds, revised = self.slots.studies.observe(
            visits, lambda jobs: calibration.estimates(rows := window.rows(jobs)) + rows["cold"]
        )
        window.revise(numbers, seconds)
        if revised:
            self._learn_again(numbers)
        if any(now.differs_from(before.get(backend)) for backend, now in self.slots.studies.findings.items()):
            self._events_since_plan = WINDOW_JOBS

    def _learn_again(self, numbers: Rows) -> None:
        """The times of these jobs had been misread."""
        work = self.calibration.work(self.calibration.when_warm(self.window.rows(numbers)))
        served = ~np.isnan(work)
        self.trainer.revise(dict(zip(numbers[served].tolist(), work[served].tolist(), strict=True)))
        self._services = _service_shifts()  # the jobs are as they were

    def _times(self, numbers: Rows) -> tuple[Floats, Floats]:
        rows = self.window.rows(numbers)
        work = np.where(numbers >= self.window.count - WINDOW_JOBS, self.calibration.work(rows), np.nan)
        return work, self.calibration.estimates(rows)

    def _add_examples(self, features: Mapping[int, Features]) -> None:
        numbers = [number for number in features if number >= self.window.count - WINDOW_JOBS]
        calibration = self.calibration
        rows = calibration.when_warm(self.window.rows(np.array(numbers, np.int64)))
        columns = rows["kind"].tolist(), rows["tag"].tolist(), calibration.work(rows).tolist(), numbers
        self.trainer.observe(map(Example, map(features.__getitem__, numbers), *columns), calibration)

    def _refit(self, context: Context) -> Plan:
        rows = self.window.since(max(self.sizes_since, self.window.count - self._span))
        served = rows[-_CALIBRATION_JOBS:][~np.isnan(rows["seconds"][-_CALIBRATION_JOBS:])]
        calibration = self.calibration
        served = calibration.when_warm(served)
        # Just after a shift, what was learned before it is still the best guess.
        if len(served) >= _HELD_RECIPE_JOBS or not self.sizes_since or not calibration.accuracy:
            calibration = calibrate(served, calibration, context.set_speeds, context.unit, context.binding)
        choice = Choice("pinned" if context.pinned else "fallback")
        thresholds = context.pinned_in_seconds(calibration)

        sizes, estimates = _sizes(rows, calibration)
        current = slice(-self.window.length_since(self.rate_since), None)
        gaps = _without_pauses(rows["gap"][current])
        speeds = tuple(calibration.speeds.get(backend, 1.0) for backend in context.workers)
        enough = len(gaps) >= _HELD_RECIPE_JOBS and gaps.any() and sizes.any() and estimates.any()
        members, allowances = self.slots.plan(context, calibration, served)
        speeds = slot_speeds(members) or speeds
        if not (speeds and enough):
            return Plan(context, calibration, choice, thresholds, allowances=allowances)

        spread = np.mean(sizes**2) / sizes.mean() ** 2
        self._span = max(int(min(_JOBS_PER_SPREAD * spread, WINDOW_JOBS)), _CALIBRATION_JOBS)
        load = float(sizes.mean() / gaps.mean() / sum(speeds))
        traffic = Traffic(Empirical(estimates), load, speeds, backends=len(members))
        policy, accuracy = POLICIES[context.policy], calibration.accuracy
        if policy.guards_tail and sizes[current].any():
            congestion = Congestion.of(rows["gap"][current], sizes[current], sum(speeds))
            traffic = replace(traffic, congestion=congestion, hop=context.hop)
        useless = bool(accuracy and accuracy.useless and len(served) >= _BLIND_JOBS)
        blind = useless and not context.pinned and policy.when_blind is not policy
        if not context.pinned and not blind:
            choice = self.choices.get((context.policy, len(speeds))) or first_choice(
                context.policy, traffic, len(rows)
            )
            thresholds = choice.thresholds(context.policy, traffic)
            if thresholds and traffic.congestion:
                self._backlog_limit = outgrown_at(thresholds, traffic.congestion)
        recent = Recent(
            context.policy,
            choice,
            thresholds,
            speeds,
            accuracy.overrun if accuracy else 0.0,
            gaps,
            sizes[current],
            estimates[current],
            self.shifts,
            useless,
            context.send_at_once,
            context.hop,
            members,
        )
        jobs = sizes, estimates
        return Plan(
            context,
            calibration,
            choice,
            thresholds,
            traffic.load,
            recent,
            blind,
            jobs=jobs,
            allowances=allowances,
        )


def _service_shifts() -> ShiftDetector:
    return ShiftDetector(lambda blocks: _mean_log(blocks + _JITTER_SECONDS), 0.4, math.log(_SPELL_FACTOR))


def _worth_reading(recent: Recent | None) -> bool:
    if recent is None:
        return True
    mean, gap = recent.sizes.mean(), recent.gaps.mean()
    return any(mean >= shortest and gap * most >= 1 for shortest, most in _WORTH_READING)


def first_choice(name: str, traffic: Traffic, jobs: int) -> Choice:
    """Until the tuner has spoken: the recipe, but only where theory says that it is safe."""
    policy = POLICIES[name]
    if not policy.has_thresholds or (jobs < _RECIPE_JOBS and not policy.holding):
        return Choice("fallback")
    if policy.holding or not policy.tuned_online:
        return Choice("recipe")
    # CARD's recipe loses to `lwl` where sizes are alike, or where jobs would hardly wait anyway.
    sizes = traffic.sizes
    waits = theory.least_work_wait(sizes, traffic.workers, traffic.load) > sizes.mean
    return Choice("recipe" if sizes.scv >= 2 and waits else "fallback")


def _sizes(rows: Rows, calibration: Calibration) -> tuple[Floats, Floats]:
    """The true sizes with cold starts, where known, and the estimates, with absurd ones brought down."""
    estimates, work = calibration.estimates(rows), calibration.work(rows)
    unserved = np.isnan(work)
    longest = 1e6 if unserved.all() else work[~unserved].max()
    absurd = (estimates > longest) & ~(estimates < 30 * work)
    estimates[absurd] = np.fmin(work[absurd], longest)
    return np.where(unserved, estimates, work), estimates


def _without_pauses(gaps: Floats) -> Floats:
    """A night without traffic must not pass for a light load."""
    if len(gaps) < _HELD_RECIPE_JOBS:
        return gaps
    return np.minimum(gaps, 10 * np.partition(gaps, -3)[-3] or math.inf)


def _mean_log(blocks: Floats) -> Floats:
    return np.asarray(np.log(np.clip(blocks, 1e-12, 1e30)).mean(axis=1))


def _log_mean_without_a_pause(blocks: Floats) -> Floats:
    return np.asarray(np.log(blocks.sum(axis=1) - blocks.max(axis=1) + 1e-9))
