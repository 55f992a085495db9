"""What replicas learn together. Each hears of every job; the leader tunes, and the others follow its plan."""

import json
import logging
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from cardlb.learning.learner import Plan
from cardlb_service.pool.backend import backend_number
from cardlb_service.pool.learning.runner import Lead, Learning
from cardlb_service.pool.ticket import Ticket

log = logging.getLogger("cardlb")

_LEAD = TypeAdapter(tuple[Lead], config=ConfigDict(ser_json_inf_nan="constants"))


def arrival_note(job: Ticket) -> str:
    """What the other replicas need to know of a job; nothing if they have heard of it before."""
    return "" if job.repeated else f"{job.kind} {job.tag or 0.0!r}"


class SharedLearning:
    def __init__(self, learning: Learning) -> None:
        self._learning = learning
        self._numbers: dict[str, int] = {}  # the learner's, for the jobs that have not ended
        self._since = "0"
        self._published: Plan | None = None
        self._digest = ""
        self.leader = False

    def rejoined(self) -> None:
        self._published = self._learning.arrived_at = None
        self._numbers.clear()

    def question(self) -> dict[str, Any]:
        fields, plan = {"since": self._since, "plan_digest": self._digest}, self._learning.plan
        if self.leader and plan is not self._published:
            self._published = plan
            lead = Lead(
                plan.context.policy, len(plan.context.workers), plan.calibration, plan.choice, plan.thresholds
            )
            fields["plan"] = _LEAD.dump_json((lead,)).decode()
        return fields

    def hear(self, answer: dict[str, Any]) -> None:
        for self._since, (_, events) in answer["events"] or ():
            for event in json.loads(events):
                self._note(*event)
        self.leader, self._digest = answer["leader"], answer["plan_digest"] or ""
        if self.leader:
            self._learning.follow(None)
        elif answer.get("plan"):
            self._published = None
            try:
                self._learning.follow(_LEAD.validate_json(answer["plan"])[0])
            except ValidationError:
                log.warning("cannot read the leading replica's plan, so this one keeps its own")

    def _note(self, what: str, job: str, seconds: float, detail: str) -> None:
        if what == "arrived":
            kind, tag = detail.split()
            at = max(seconds, self._learning.arrived_at or seconds)
            self._numbers[job] = self._learning.arrived(at, int(kind), float(tag))
        elif (number := self._numbers.pop(job, None)) is not None and seconds >= 0:
            self._learning.served(number, seconds, backend_number(detail.rpartition("#")[0]))
