"""What replicas learn together. Each hears of every job; the leader tunes, and the others follow its plan."""

import json
import logging
from base64 import b64decode, b64encode
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from cardlb.learning.calibration import NO_BACKEND
from cardlb.learning.concurrency.timeline import Ending
from cardlb.learning.plan import Plan
from cardlb.prediction.features import Features
from cardlb.prediction.trees import Trees
from cardlb.warmth.marks import from_text
from cardlb_service.pool.backend import backend_number
from cardlb_service.pool.learning.records import LeaderPlan
from cardlb_service.pool.learning.runner import Learning

log = logging.getLogger("cardlb")

_EVENTS_IN_AN_ANSWER = 2000  # at most; see member.lua
_MOST_OPEN_JOBS = 100_000  # since the end of a dead replica's job may never be told
_LEAD = TypeAdapter(tuple[LeaderPlan], config=ConfigDict(ser_json_inf_nan="constants"))


class SharedLearning:
    def __init__(self, learning: Learning) -> None:
        self._learning = learning
        # The jobs that have not ended, with the learner's numbers.
        self._jobs: OrderedDict[str, tuple[int, Features | None]] = OrderedDict()
        self._running: dict[
            str, tuple[int, float]
        ] = {}  # by name: its backend, and its start in Redis's time
        learning.visits.running = lambda: list(self._running.values())
        self._replicas = 0
        self._described: tuple[float, Features | None] = 0.0, None  # the job whose arrival is the next event
        self._encoded: tuple[Trees | None, str] = None, ""
        self._since = "0"
        self._published: Plan | None = None
        self._digest = ""
        self._other_policy = ""
        self.number_of = backend_number  # from the URL in an event
        self.leader_runs: Callable[[str | None], None] = lambda policy: None  # None: this replica leads
        self.leader = False
        self.caught_up = False  # it has heard of the jobs from before it joined

    def rejoined(self) -> None:
        self._published = self._learning.arrived_at = None
        self.caught_up = False
        self._running.clear()

    def question(self) -> dict[str, Any]:
        fields, plan = {"since": self._since, "plan_digest": self._digest}, self._learning.plan
        if self.leader and plan is not self._published:
            self._published = plan
            lead = LeaderPlan(
                plan.context.policy,
                len(plan.context.workers),
                plan.calibration,
                plan.choice,
                plan.thresholds,
                allowances=plan.allowances,
                findings=plan.findings,
                warm=plan.warm,
            )
            if model := plan.model:
                if model.trees is not self._encoded[0]:
                    self._encoded = model.trees, b64encode(model.trees.to_bytes()).decode()
                lead = replace(lead, trees=self._encoded[1], trust=model.trust)
            fields["plan"] = _LEAD.dump_json((lead,)).decode()
        return fields

    def hear(self, answer: dict[str, Any]) -> None:
        for self._since, (_, events) in answer["events"] or ():
            for event in json.loads(events):
                self._note(*event)
        if answer["replicas"] < self._replicas or not answer["outstanding"]:
            self._running.clear()  # the end of a dead replica's job is never told
        self._replicas = answer["replicas"]
        self.caught_up |= len(answer["events"]) < _EVENTS_IN_AN_ANSWER
        self.leader, self._digest = answer["leader"], answer["plan_digest"] or ""
        if self.leader:
            self._learning.follow(None)
            self.leader_runs(None)
            if not self._digest:  # Redis has no plan, or has lost it
                self._published = None
        elif answer.get("plan"):
            self._published = None
            try:
                self._follow(_LEAD.validate_json(answer["plan"])[0])
            except ValueError:
                log.warning("cannot read the leading replica's plan, so this one keeps its own")

    def _follow(self, lead: LeaderPlan) -> None:
        self.leader_runs(lead.policy)
        own = self._learning.plan.context.policy
        if lead.policy not in (own, self._other_policy):
            log.warning("the leading replica runs %s, and this one %s: give all one policy", lead.policy, own)
        self._other_policy = lead.policy
        self._learning.follow(lead)

    def _note(self, what: str, job: str, seconds: float, detail: str) -> None:
        if what == "described":
            predicted, features = detail.split(" ")
            self._described = float(predicted), np.frombuffer(b64decode(features), "<u8")
        elif what == "started":
            name, url = detail.split(" ", 1)
            self._running[name] = self.number_of(url), seconds
        elif what == "marked":
            name, marks, url = detail.split(" ", 2)
            if name in self._jobs:
                self._learning.started(self._jobs[name][0], self.number_of(url), from_text(marks))
        elif what == "stopped":
            self._note_stop(seconds, *detail.split(" ", 3))
        elif what == "arrived":
            (kind, tag), (size, found), self._described = detail.split(), self._described, (0.0, None)
            at = max(seconds, self._learning.arrived_at or seconds)
            self._jobs[job] = self._learning.arrived(at, int(kind), float(tag), size), found
            if len(self._jobs) > _MOST_OPEN_JOBS:
                self._jobs.popitem(last=False)
        elif (known := self._jobs.pop(job, None)) is not None and seconds >= 0:
            backend = self.number_of(detail.rpartition("#")[0]) if detail else NO_BACKEND
            self._learning.served(known[0], seconds, backend, known[1])

    def _note_stop(self, end: float, name: str, seconds: str, ending: str, url: str) -> None:
        self._running.pop(name, None)
        known, how = self._jobs.get(name), Ending(int(ending))
        if known is None and how is Ending.SERVED:  # a later try, whose arrival has another name
            how = Ending.OTHER
        self._learning.visits.add(
            known[0] if known else 0, self.number_of(url), end - float(seconds), end, how
        )
