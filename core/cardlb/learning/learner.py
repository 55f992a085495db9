"""Turns recent jobs into a plan: estimates, speeds and thresholds. Simulating is left to the tuner.

A choice of thresholds is kept as a Shape, and turned into seconds again whenever the estimates are
refitted. So the cuts follow a drift in sizes, and stay on the atoms that they split.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from cardlb import theory
from cardlb.backlog import Congestion, backlogs
from cardlb.capacity.allowances import Allowance, Member, Work, delay_in_order
from cardlb.capacity.overlap_rules import Overlap
from cardlb.distributions import Empirical, Floats
from cardlb.learning.calibration import Binding, Calibration, calibrate
from cardlb.learning.concurrency.members import Several, members_of, slot_speeds
from cardlb.learning.concurrency.studies import Studies, Visits
from cardlb.learning.concurrency.study import Finding
from cardlb.learning.reviews import ReviewSchedule
from cardlb.learning.shifts import ShiftDetector
from cardlb.learning.trainer import Example, Model, Trainer
from cardlb.learning.window import Rows, Window
from cardlb.policies import POLICIES
from cardlb.prediction.features import Features
from cardlb.recipes import Traffic, for_present_backlog, outgrown_at
from cardlb.shape import Shape
from cardlb.thresholds import Thresholds

WINDOW_JOBS = 200_000  # at scv 100, one job in 5,000 carries a tenth of the load
_JOBS_PER_SPREAD = 4000  # this many times 1 + scv measure the load to 1.6%, so more are not looked at
_CALIBRATION_JOBS = 20_000
_JITTER_SECONDS = 0.01  # what a busy machine adds to tiny jobs is no shift in sizes
_SPELL_FACTOR = 2.5  # a machine's speed swings by up to this much, and comes back
_BACKLOG_EVERY_JOBS = 40  # between refits, the backlog is looked at this often,
_BACKLOG_JOBS = 1000  # and over this many jobs
_BLIND_JOBS = 100
_ORDERED_JOBS = 1000  # show whether the estimates put jobs in a good order
_RECIPE_JOBS = 200
_HELD_RECIPE_JOBS = 30  # it needs only the rate of arrivals
# Reading a request costs up to 0.3 ms. It is done for a mean of at least, and a rate of at most, these.
_WORTH_READING = ((0.005, 500), (0.1, 2000))
_SAMPLED_BELOW_SECONDS = 0.5  # beside a longer mean job, learning from every one costs nothing

Source = Literal["fallback", "recipe", "tuned", "pinned"]


@dataclass(frozen=True)
class Context:
    """What the learner is told rather than learns."""

    policy: str
    workers: tuple[int, ...]  # the backend of each
    set_speeds: Mapping[int, float] = field(default_factory=dict)
    unit: float | None = None
    pinned: Thresholds | None = None
    binding: Binding = "free"
    predict: bool = True
    send_at_once: bool = False
    hop: float = 0.0  # seconds from the end of one job to the start of a held one on that worker
    several: Several = field(default_factory=Several)

    def pinned_in_seconds(self, calibration: Calibration) -> Thresholds | None:
        if self.pinned and self.binding == "tags":
            return self.pinned.scaled(next(iter(calibration.curves.values()), calibration.unlearned).scale)
        return self.pinned


class Choice(NamedTuple):
    source: Source
    shape: Shape | None = None  # if tuned
    gain: float | None = None  # the share by which the mean was predicted to fall

    def thresholds(self, policy: str, traffic: Traffic) -> Thresholds | None:
        if self.shape:
            tuned = POLICIES[policy].fit(self.shape.thresholds(traffic.sizes), traffic.workers)
            return for_present_backlog(tuned, traffic) if tuned and POLICIES[policy].guards_tail else tuned
        return POLICIES[policy].recipe(traffic) if self.source == "recipe" else None


@dataclass(frozen=True)
class Recent:
    """The jobs since the last shift, for the twin to replay."""

    policy: str
    choice: Choice
    thresholds: Thresholds | None
    speeds: tuple[float, ...]
    overrun: float
    gaps: Floats
    sizes: Floats
    estimates: Floats
    shifts: int  # how many there had been
    useless_estimates: bool = False
    send_at_once: bool = False
    hop: float = 0.0  # it is within each of the sizes
    # If any backend has several slots. Each of `speeds` is then a slot's part of its backend's capacity.
    members: tuple[Member, ...] = ()


@dataclass(frozen=True)
class Plan:
    context: Context
    calibration: Calibration
    choice: Choice
    thresholds: Thresholds | None
    load: float | None = None
    recent: Recent | None = None
    blind: bool = False  # the estimates say next to nothing, so thresholds would be of no use
    reads: bool = True  # requests are worth reading for their features
    model: Model | None = None
    jobs: tuple[Floats, Floats] | None = None  # sizes and estimates, also from before a shift in the rate
    samples: bool = False  # the predictor needs only some of the jobs
    allowances: Mapping[int, Allowance] = field(default_factory=dict)  # of the backends with slots = "auto"
    findings: Mapping[int, Finding] = field(default_factory=dict)

    @property
    def overrun(self) -> float:
        return self.calibration.accuracy.overrun if self.calibration.accuracy else 0.0


class Learner:
    def __init__(self) -> None:
        self.window = Window(WINDOW_JOBS)
        self.trainer = Trainer()
        self.studies = Studies()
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
    ) -> None:
        """`features` is of served jobs, by their numbers."""
        self.window.add(arrivals)
        self.window.complete(services)
        seconds = services["seconds"]
        if visits and len(visits.ended):
            self._take_out_sharing(visits)
            seconds = np.fmin(seconds, self.window.rows(services["number"])["seconds"])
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
        jobs = min(self.window.length_since(self.rate_since), self._span)
        # A plan that watches the backlog can stand for longer.
        watches = self._backlog_limit < math.inf and jobs > _RECIPE_JOBS
        stale = self._events_since_plan > jobs // (2 if watches else 5)
        if self._plan is None or stale or context != self._plan.context or self._backlog_has_grown():
            self._backlog_limit = math.inf
            self.studies.keep_only(context.several.backends)
            plan, self._events_since_plan = self._refit(context), 0
            reads = context.predict and _worth_reading(plan.recent)
            self._plan = replace(plan, reads=reads, findings=dict(self.studies.findings))
        model = self.trainer.model if self._plan.reads else None
        samples = self.trainer.steady and self._plan.calibration.untagged < _SAMPLED_BELOW_SECONDS
        if model is not self._plan.model or samples != self._plan.samples:
            self._plan = replace(self._plan, model=model, samples=samples)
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

    def due_for_probes(self) -> list[int]:
        """The backends that should get one job beyond their slots, to show whether they can do more.

        Under the other rules they get such jobs anyway.
        """
        if self._plan is None:
            return []
        most, given = self._plan.context.several.max_slots, self._plan.allowances.items()
        limited = {
            each: its.slots
            for each, its in given
            if its.slots < most and its.overlap in (Overlap.NONE, Overlap.AHEAD)
        }
        return self.studies.take_probes(limited)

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
        window, calibration, before = self.window, self.calibration, dict(self.studies.findings)
        numbers, seconds, revised = self.studies.observe(
            visits, lambda jobs: calibration.estimates(window.rows(jobs))
        )
        window.revise(numbers, seconds)
        if revised:
            self.trainer.revise(
                dict(zip(numbers.tolist(), calibration.work(window.rows(numbers)).tolist(), strict=True))
            )
            self._services = _service_shifts()  # the jobs are as they were
        if any(now.differs_from(before.get(backend)) for backend, now in self.studies.findings.items()):
            self._events_since_plan = WINDOW_JOBS

    def _add_examples(self, features: Mapping[int, Features]) -> None:
        numbers = [number for number in features if number >= self.window.count - WINDOW_JOBS]
        rows, calibration = self.window.rows(np.array(numbers, np.int64)), self.calibration
        columns = rows["kind"].tolist(), rows["tag"].tolist(), calibration.work(rows).tolist(), numbers
        self.trainer.observe(map(Example, map(features.__getitem__, numbers), *columns), calibration)

    def _refit(self, context: Context) -> Plan:
        rows = self.window.since(max(self.sizes_since, self.window.count - self._span))
        served = rows[-_CALIBRATION_JOBS:][~np.isnan(rows["seconds"][-_CALIBRATION_JOBS:])]
        calibration = self.calibration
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
        members: tuple[Member, ...] = ()
        allowances: dict[int, Allowance] = {}
        if context.several.backends:
            work = _work(served, calibration, sizes, context.hop) if enough else None
            members, allowances = self._members(context, calibration, work)
            speeds = slot_speeds(members)
        if not (speeds and enough):
            return Plan(context, calibration, choice, thresholds, allowances=allowances)

        spread = np.mean(sizes**2) / sizes.mean() ** 2
        self._span = max(int(min(_JOBS_PER_SPREAD * spread, WINDOW_JOBS)), _CALIBRATION_JOBS)
        traffic = Traffic(Empirical(estimates), float(sizes.mean() / gaps.mean() / sum(speeds)), speeds)
        policy, accuracy = POLICIES[context.policy], calibration.accuracy
        if policy.guards_tail and sizes[current].any():
            congestion = Congestion.of(rows["gap"][current], sizes[current], sum(speeds))
            traffic = replace(traffic, congestion=congestion, hop=context.hop)
        useless = bool(accuracy and accuracy.useless and len(served) >= _BLIND_JOBS)
        blind = useless and not context.pinned and policy.when_blind is not policy
        if not context.pinned and not blind:
            choice = self.choices.get((context.policy, len(speeds))) or _first_choice(
                context, traffic, len(rows)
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

    def _members(
        self, context: Context, calibration: Calibration, work: Work | None
    ) -> tuple[tuple[Member, ...], dict[int, Allowance]]:
        """Those in service, and the allowances of all that have slots = "auto"."""
        before = self._plan.allowances.values() if self._plan else ()
        members = members_of(
            context.workers,
            context.several,
            self.studies.findings,
            calibration.speeds,
            work,
            POLICIES[context.policy],
            held_back_before=any(each.holds_back for each in before),
        )
        in_service = tuple(members[backend] for backend in dict.fromkeys(context.workers))
        return in_service, {backend: member.allowance for backend, member in members.items() if member.auto}


def _work(served: Rows, calibration: Calibration, sizes: Floats, hop: float) -> Work:
    latest = served[-_ORDERED_JOBS:]
    gain = (
        delay_in_order(calibration.work(latest), calibration.estimates(latest))
        if len(latest) >= _HELD_RECIPE_JOBS
        else math.inf
    )
    return Work(float(sizes.mean()), gain, hop)


def _service_shifts() -> ShiftDetector:
    return ShiftDetector(lambda blocks: _mean_log(blocks + _JITTER_SECONDS), 0.4, math.log(_SPELL_FACTOR))


def _worth_reading(recent: Recent | None) -> bool:
    if recent is None:
        return True
    mean, gap = recent.sizes.mean(), recent.gaps.mean()
    return any(mean >= shortest and gap * most >= 1 for shortest, most in _WORTH_READING)


def _first_choice(context: Context, traffic: Traffic, jobs: int) -> Choice:
    """Until the tuner has spoken: the recipe, but only where theory says that it is safe."""
    policy = POLICIES[context.policy]
    if not policy.has_thresholds or (jobs < _RECIPE_JOBS and not policy.holding):
        return Choice("fallback")
    if policy.holding or not policy.tuned_online:
        return Choice("recipe")
    # CARD's recipe loses to `lwl` where sizes are alike, or where jobs would hardly wait anyway.
    sizes = traffic.sizes
    waits = theory.least_work_wait(sizes, traffic.workers, traffic.load) > sizes.mean
    return Choice("recipe" if sizes.scv >= 2 and waits else "fallback")


def _sizes(rows: Rows, calibration: Calibration) -> tuple[Floats, Floats]:
    """The true sizes, as far as they are known, and the estimates, with absurd ones brought down."""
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
