"""Feeds the learner, puts its plans in force, and has the tuner review them.

Once the proxy runs, the learner is touched only in `_step`, which runs in a thread, one at a time.
"""

import asyncio
import ctypes
import logging
import math
import struct
import time
from base64 import b64decode
from collections import Counter, deque
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from cardlb.learning.calibration import Calibration
from cardlb.learning.curve import Curve
from cardlb.learning.plan import Choice, Context, Plan, Recent
from cardlb.learning.trainer import MOST_EXAMPLES, Model, Report
from cardlb.learning.warmth.samples import KEPT_JOBS, Start
from cardlb.learning.warmth.study import WarmSetting
from cardlb.learning.window import ARRIVAL, SERVICE
from cardlb.prediction.features import Features
from cardlb.prediction.trees import TrainingSet, Trees
from cardlb.warmth.marks import Marks
from cardlb_service.config import settings
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.pool.learning import saved_state
from cardlb_service.pool.learning.records import Change, LeaderPlan, Observed, Step, Tasks
from cardlb_service.pool.learning.tuner import Tuner, TunerError
from cardlb_service.pool.learning.visits import VisitLog

log = logging.getLogger("cardlb")

_pack_arrival = struct.Struct("dqdd").pack
_pack_service = struct.Struct("qdq").pack
# glibc keeps the memory of freed arrays, several times what the learner itself holds, unless told.
_return_memory = getattr(ctypes.CDLL(None), "malloc_trim", lambda keep: None)
_STEP_SECONDS = 0.1
# A step comes this much later, unless there are enough new arrivals and completions to be worth one.
_IDLE_SECONDS = 0.9
_JOBS_FOR_AN_EVENT, _MANY_EVENTS = 10, 200
_STEP_CPU_SHARE = 0.02
_SAVE_SECONDS = 60
_KEPT_CHANGES = 50
_PROBE_PATIENCE = 3  # mean sizes that a probe may have to wait in its backend's own queue


class Learning:
    """It asks `context` for what it is told rather than learns, and hands each new plan to `enforce`."""

    def __init__(
        self,
        pool: str,
        options: settings.Learning,
        clock: Callable[[], float],
        tuner: Tuner,
        context: Callable[[], Context],
        enforce: Callable[[Plan], None],
        counts: Counter[str],
    ) -> None:
        self._named = "" if pool == DEFAULT_POOL else f"pool {pool}: "  # in the log
        self._options, self._clock, self.tuner = options, clock, tuner
        self._context, self._hand_over, self._counts = context, enforce, counts
        self._learner = saved_state.restore(options.state_file)
        self._leader_plan: LeaderPlan | None = None
        self._leader_trees: Trees | None = None
        self.plan = self._own_plan = Plan(Context("lwl", ()), Calibration(), Choice("fallback"), None)
        self.changes: deque[Change] = deque(maxlen=_KEPT_CHANGES)
        self.jobs = self._learner.window.count
        self.tagged_jobs = 0  # since the start, unlike `jobs`, which counts restored ones too
        self._observed = Observed()
        self.visits = VisitLog(clock())
        self.probe: Callable[[Collection[int], float], None] = lambda backends, patience: None
        self.arrived_at: float | None = None
        self._stepping: asyncio.Task[None] | None = None
        self._reviewing: asyncio.Task[None] | None = None
        self._fitting: asyncio.Task[None] | None = None
        self._closing = False
        self._step_at = self._review_at = 0.0
        self._save_at = clock() + _SAVE_SECONDS

    def arrived(self, now: float, kind: int, tag: float, predicted: float) -> int:
        """Returns the job's number."""
        before, self.arrived_at = self.arrived_at or now, now
        self._observed.arrivals += _pack_arrival(now - before, kind, tag, predicted)
        self.jobs += 1
        self.tagged_jobs += kind >= 0
        return self.jobs - 1

    def restored_tags(self, most: int) -> list[bool]:
        """Whether each of the last saved jobs had a tag. Ask before the first step."""
        return [kind >= 0 for kind in self._learner.window.since(max(self.jobs - most, 0))["kind"].tolist()]

    def started(self, number: int, backend: int, marks: Marks) -> None:
        if len(self._observed.starts) < KEPT_JOBS:  # more would make one step too long
            self._observed.starts.append(Start(number, backend, marks))

    def served(self, number: int, seconds: float, backend: int, features: Features | None) -> None:
        observed = self._observed
        observed.services += _pack_service(number, seconds, backend)
        if features is not None and len(observed.features) < MOST_EXAMPLES:
            observed.features[number] = features

    @property
    def report(self) -> Report | None:
        return self._learner.trainer.report

    @property
    def examples(self) -> int:
        return len(self._learner.trainer.examples)

    def follow(self, leader: LeaderPlan | None) -> None:
        """Put another replica's plan before our own, or with None stop doing so."""
        if leader == self._leader_plan:
            return
        if leader is None or not leader.trees:
            self._leader_trees = None
        elif self._leader_plan is None or leader.trees != self._leader_plan.trees:
            self._leader_trees = Trees.from_bytes(b64decode(leader.trees))
            # They are tested here too, in case this replica comes to lead.
            self._observed.trees = self._leader_trees, self._learner.trainer.count
        self._leader_plan, recent = leader, self._own_plan.recent
        if (
            leader
            and recent
            and (leader.policy, leader.workers) == (recent.policy, len(recent.speeds))
            and leader.choice.shape
        ):
            self._observed.verdicts.append((recent, leader.choice))  # kept in case this replica comes to lead
        self._enforce(self._own_plan)

    def configure(self, options: settings.Learning) -> None:
        """Follow a new config at once. What must be learned for it comes with the next step."""
        context, before = self._context(), self.plan.context
        self._options, self.tuner.cpu_share = options, options.cpu_share
        if self._stepping is None:  # at the start, when saved state must count from the first request
            self._enforce(self._learner.plan(context))
        elif (context.policy, context.pinned, context.unit) != (before.policy, before.pinned, before.unit):
            same_unit = context.unit == before.unit
            calibration = (
                self.plan.calibration if same_unit else Calibration(Curve(scale=context.unit or 1.0))
            )
            choice = Choice("pinned" if context.pinned else "fallback")
            plan = Plan(context, calibration, choice, context.pinned_in_seconds(calibration), self.plan.load)
            kept = self.plan
            self._enforce(
                replace(
                    plan,
                    reads=kept.reads,
                    model=kept.model,
                    allowances=kept.allowances,
                    findings=kept.findings,
                    warm=kept.warm,
                    marks=kept.marks,
                )
            )
        self._step_at = -math.inf

    def tick(self, now: float) -> None:
        observed = self._observed
        events = len(observed.arrivals) // ARRIVAL.itemsize + len(observed.services) // SERVICE.itemsize
        has_work = (
            events > min(self.jobs / _JOBS_FOR_AN_EVENT, _MANY_EVENTS) or observed.verdicts or observed.trees
        )
        due_at = self._step_at if has_work or self.visits.has_failures else self._step_at + _IDLE_SECONDS
        if now >= due_at and (self._stepping is None or self._stepping.done()):
            self._stepping = asyncio.create_task(self._learn(now >= self._save_at))

    async def close(self) -> None:
        if self._stepping is not None:
            await self._stepping
        self._closing = True
        await self._learn(save=True)
        for task in (self._reviewing, self._fitting):
            if task is not None:
                task.cancel()

    async def _learn(self, save: bool) -> None:
        context, observed, self._observed = self._context(), self._observed, Observed()
        observed.visits = self.visits.take(self._clock())
        leads = self._leader_plan is None and not self._closing
        may_review = leads and self._options.tune and self._clock() >= self._review_at and not self._reviewing
        may_fit = leads and not self._fitting
        tasks = Tasks(
            save, may_review and self.tuner.may_run("review"), may_fit and self.tuner.may_run("fit")
        )
        try:
            step = await asyncio.to_thread(self._step, observed, context, tasks)
        except Exception:
            log.exception("learning failed; the present estimates and thresholds stay")
            self._step_at = self._clock() + _SAVE_SECONDS
            return
        self._step_at = self._clock() + max(_STEP_SECONDS, step.cpu_seconds / _STEP_CPU_SHARE)
        if save:
            self._save_at = self._clock() + _SAVE_SECONDS
        if step.plan is not self._own_plan and context == self._context():
            self._enforce(step.plan)
        if step.to_probe:
            self.probe(step.to_probe, _PROBE_PATIENCE * step.plan.calibration.untagged)
        if step.to_review is not None:
            self._reviewing = asyncio.create_task(self._review(step.to_review))
        if step.to_fit is not None:
            self._fitting = asyncio.create_task(self._fit(step.to_fit))

    def _step(self, observed: Observed, context: Context, tasks: Tasks) -> Step:
        learner, started = self._learner, time.thread_time()
        shifts = learner.shifts
        learner.observe(
            np.frombuffer(observed.arrivals, ARRIVAL),
            np.frombuffer(observed.services, SERVICE),
            observed.features,
            observed.visits,
            observed.starts,
        )
        if learner.shifts > shifts:
            what = "sizes" if learner.sizes_since == learner.rate_since else "rate"
            log.info("%straffic has shifted in its %s, so thresholds are learned afresh", self._named, what)
        for verdict in observed.verdicts:
            learner.adopt(*verdict)
        if observed.trees:
            learner.trainer.adopt(*observed.trees, learner.calibration)
        plan = learner.plan(context)
        if plan.recent is not self._own_plan.recent:
            _return_memory(0)
        if tasks.save and (path := self._options.state_file):
            try:
                saved_state.save(learner, path, context.policy)
            except OSError as error:
                log.warning("cannot save learned state to %s: %s", path, error.strerror)
        to_review = learner.due_for_review() if tasks.review else None
        to_fit = learner.trainer.due(plan.calibration) if tasks.fit and plan.reads else None
        return Step(
            plan, to_review, to_fit, set(learner.slots.due_for_probes()), time.thread_time() - started
        )

    async def _fit(self, training: TrainingSet) -> None:
        try:
            if trees := await self.tuner.call("fit", training):
                self._observed.trees = trees, training.upto
        except TunerError as error:
            self._counts["fit_failed"] += 1
            log.warning("%s%s; the present estimates stay", self._named, error)
        self._fitting = None

    async def _review(self, recent: Recent) -> None:
        try:
            if choice := await self.tuner.call("review", recent):
                self._observed.verdicts.append((recent, choice))
        except TunerError as error:
            self._counts["tuning_failed"] += 1
            log.warning("%s; the present thresholds stay", error)
        self._review_at, self._reviewing = self._clock() + self._options.interval, None

    def _enforce(self, plan: Plan) -> None:
        self._own_plan, leader = plan, self._leader_plan
        if leader and leader.policy == plan.context.policy and not plan.context.pinned:
            plan = replace(
                plan, calibration=leader.calibration, choice=leader.choice, thresholds=leader.thresholds
            )
        if leader and leader.policy == plan.context.policy and leader.findings:
            plan = replace(
                plan, allowances={**plan.allowances, **leader.allowances}, findings=leader.findings
            )
        if leader and plan.context.warm != WarmSetting():
            plan = replace(plan, warm=leader.warm, marks=plan.marks or bool(leader.warm))
        if leader and plan.reads:
            plan = replace(
                plan, model=Model(self._leader_trees, leader.trust) if self._leader_trees else None
            )
        before, self.plan = self.plan, plan
        if (in_use := bool(plan.model and plan.model.in_use)) != bool(before.model and before.model.in_use):
            log.info(
                "%ssizes are %s predicted from the requests", self._named, "now" if in_use else "no longer"
            )
        self._hand_over(plan)
        if _identity(plan) != _identity(before) and (plan.thresholds or before.thresholds):
            self._announce(plan)

    def _announce(self, plan: Plan) -> None:
        source, gain = plan.choice.source, plan.choice.gain
        params = plan.thresholds.as_json() if plan.thresholds else None
        change = Change(time.time(), plan.context.policy, len(plan.context.workers), source, params, gain)
        self.changes.append(change)
        shown = [
            f"{name} {[value and float(f'{value:.3g}') for value in values]}"
            for name, values in (params or {}).items()
        ]
        shown += [] if gain is None else [f"predicted to lower the mean by {gain:.0%}"]
        told = ", ".join([source, *shown])
        unit = "slots" if plan.context.several.backends else "workers"
        log.info("%sthresholds of %s on %d %s: %s", self._named, change.policy, change.workers, unit, told)


def _identity(plan: Plan) -> tuple[Any, ...]:
    """What makes a change worth telling. A choice's values in seconds move a little at every refit."""
    return plan.context.policy, plan.context.pinned, plan.choice
