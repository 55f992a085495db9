"""The proxy's whole learning loop in simulated time: the same learner and reviews, around the twin."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cardlb import Thresholds
from cardlb.distributions import Floats
from cardlb.learning.learner import WINDOW_JOBS, Learner
from cardlb.learning.plan import Context
from cardlb.learning.window import ARRIVAL, SERVICE
from cardlb.policies import Policy
from cardlb.prediction.features import Features
from cardlb_simulator.online.review import review
from cardlb_simulator.twin.batches import Ints, Jobs, Served
from cardlb_simulator.twin.events import EventModel
from cardlb_simulator.twin.held import HeldModel
from cardlb_simulator.twin.lines import LineModel

_STEP_JOBS = 100  # the proxy looks ten times a second


class Reading(NamedTuple):
    """What the proxy takes from a request."""

    route: int
    features: Features


class LearningLoop:
    """A model that knows nothing at first. It takes a job's `estimates` as its tag; NaN is none.

    Each job takes `hop` seconds more than its size.
    """

    def __init__(
        self, policy: Policy, speeds: Sequence[float], max_wait: float = math.inf, hop: float = 0.0
    ) -> None:
        count = len(speeds)
        self._policy, self._speeds = policy, np.array(speeds)
        self._context = Context(policy.name, tuple(range(count)), hop=hop)
        self.learner = Learner()
        self.review_spacing = 1.0  # the jobs must grow by this factor between reviews, which are the cost
        self._reviewed_at = 0
        self.plan = self.learner.plan(self._context)
        fallback = policy.as_fallback(count)
        if fallback is None:
            raise ValueError(f"{policy.name} cannot act as its fallback within one kernel")
        self._fallback: Thresholds = fallback
        self._model: EventModel = (
            HeldModel(policy.holding, fallback, speeds, 0.0, max_wait)
            if policy.holding
            else LineModel(policy, fallback, speeds, 0.0)
        )
        self._model.adjust(fallback, 0.0, [1.0] * count)

    def responses(self, jobs: Jobs, requests: Sequence[Reading] = ()) -> Floats:
        """Serve the jobs to the last, and return their response times in order of arrival.

        With `requests`, one for each job, it learns from them too. `estimates` then has what it believed.
        """
        responses, start = np.empty(len(jobs.gaps)), 0
        jobs = jobs._replace(sizes=jobs.sizes + self._context.hop)
        self._requests, self.estimates = requests, np.empty(len(jobs.gaps))
        while start < len(responses):
            stop = start + min(max(start // (20 if requests else 4), 2 if requests else 10), _STEP_JOBS)
            served = self._step(jobs.part(start, stop), start)
            responses[served.numbers], start = served.responses, stop
        served = self._model.drain()
        responses[served.numbers] = served.responses
        return responses

    def _step(self, jobs: Jobs, first: int) -> Served:
        arrivals = np.zeros(len(jobs.gaps), ARRIVAL)
        arrivals["gap"], arrivals["tag"] = jobs.gaps, np.nan_to_num(jobs.estimates)
        arrivals["kind"][np.isnan(jobs.estimates)] = -1
        calibration, model = self.plan.calibration, self.plan.model
        for row, (kind, features) in zip(
            arrivals, self._requests[first : first + len(arrivals)], strict=False
        ):
            row["kind"] = kind if row["kind"] < 0 else 0
            if model:
                row["predicted"] = model.predict(
                    features, int(row["kind"]), calibration.seconds(row["kind"], row["tag"])
                )
        estimates = self.estimates[first : first + len(arrivals)] = calibration.estimates(arrivals)
        served = self._model.feed(jobs._replace(estimates=estimates))

        services = np.zeros(len(served.numbers), SERVICE)
        services["number"], services["backend"] = served.numbers, served.workers
        services["seconds"] = served.sizes / self._speeds[served.workers]
        read = served.numbers.tolist() if self._requests and self.plan.reads else ()
        self.learner.observe(arrivals, services, {number: self._requests[number].features for number in read})
        if read:
            train(self.learner, self._context)
        if (plan := self.learner.plan(self._context)) is not self.plan:
            self.plan = plan
            believed = [plan.calibration.speeds.get(backend, 1.0) for backend in self._context.workers]
            self._model.adjust(plan.thresholds or self._fallback, plan.overrun, believed)
            if isinstance(self._model, LineModel):
                self._model.act_as_one_queue(plan.blind)
            elif isinstance(self._model, HeldModel):
                self._model.resize_held(self._present_sizes)
        if first >= self.review_spacing * self._reviewed_at and (recent := self.learner.due_for_review()):
            self._reviewed_at = first
            if choice := review(recent):
                self.learner.adopt(recent, choice)
        return served

    def _present_sizes(self, numbers: Ints, estimates: Floats) -> Floats:
        """As in the proxy, held jobs follow their route's mean."""
        window = self.learner.window
        kept = numbers >= window.count - WINDOW_JOBS
        rows = window.rows(numbers)
        return np.where(kept & (rows["kind"] < 0), self.plan.calibration.estimates(rows), estimates)


def train(learner: Learner, context: Context) -> None:
    """Fit the trees that are due, at once."""
    from cardlb_simulator.online.fit import fit  # XGBoost is slow to load

    calibration = learner.plan(context).calibration
    if (training := learner.trainer.due(calibration)) and (trees := fit(training)):
        learner.trainer.adopt(trees, training.upto, calibration)
