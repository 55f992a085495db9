"""Replays recent traffic under each other policy, and on one worker more or fewer, and advises."""

from dataclasses import replace
from typing import Any

import numpy as np

from cardlb import Empirical, Thresholds
from cardlb.distributions import Floats
from cardlb.learning.learner import Recent
from cardlb.policies import POLICIES, Policy
from cardlb.recipes import Traffic
from cardlb_simulator.advice import Times, advise
from cardlb_simulator.online.review import as_sample, load_of
from cardlb_simulator.search import Sample
from cardlb_simulator.twin.tally import STRETCHES

_MOST_JOBS = 50_000


def what_if(recent: Recent, max_wait: float) -> dict[str, Any]:
    """The first row is the present setup."""
    whole = as_sample(recent, max_wait)
    jobs, present = whole.jobs.part(-_MOST_JOBS), POLICIES[recent.policy]
    sizes = Empirical(jobs.estimates)
    on_these_workers: list[Times] = []

    def row(policy: Policy, speeds: tuple[float, ...], as_it_is: bool = False) -> dict[str, Any]:
        sample, load = Sample(jobs, replace(whole.setting, speeds=speeds)), load_of(jobs, speeds)
        if as_it_is:
            responses = _responses(recent, sample, policy, recent.thresholds)
        else:
            responses = likely_responses(recent, sample, policy, Traffic(sizes, load, speeds))
        if speeds == recent.speeds:
            on_these_workers.append(_times(policy, responses))
        p50, p99, p999 = np.percentile(responses, [50, 99, 99.9]).tolist()
        mean = float(responses.mean())
        return {
            "policy": policy.name,
            "workers": len(speeds),
            "load": load,
            "mean": mean,
            "p50": p50,
            "p99": p99,
            "p999": p999,
        }

    speeds = recent.speeds
    rows = [row(present, speeds, as_it_is=True)]
    rows += [row(policy, speeds) for policy in POLICIES.values() if policy is not present]
    rows.append(row(present, (*speeds, float(np.median(speeds)))))
    if len(speeds) > 1:
        rows.append(row(present, tuple(sorted(speeds)[1:])))
    now, *others = on_these_workers
    # A pool whose workers queue for themselves cannot be given a policy that holds jobs.
    possible = [times for times in others if not (recent.send_at_once and POLICIES[times.policy].holding)]
    return {"jobs": len(jobs.gaps), "results": rows, "recommendation": advise(possible, now).as_json()}


def _times(policy: Policy, responses: Floats) -> Times:
    sums = np.array([stretch.sum() for stretch in np.array_split(responses, STRETCHES)])
    return Times(
        policy.name,
        float(responses.mean()),
        lambda p: float(np.percentile(responses, p)),
        sums,
        len(responses),
    )


def likely_responses(recent: Recent, sample: Sample, policy: Policy, traffic: Traffic) -> Floats:
    """The proxy would learn thresholds at least as good as the best of those tried here."""
    given: list[Thresholds | None] = [None]
    if _unaided(recent, policy) is policy.fallback:
        given = [policy.recipe(traffic), *([None] if policy.tuned_online else [])]
        if policy.name == recent.policy and recent.thresholds:
            given.append(policy.fit(recent.thresholds, traffic.workers))
    return min((_responses(recent, sample, policy, each) for each in given), key=np.sum)


def _responses(recent: Recent, sample: Sample, policy: Policy, thresholds: Thresholds | None) -> Floats:
    return sample.responses(policy if thresholds else _unaided(recent, policy), thresholds or Thresholds())


def _unaided(recent: Recent, policy: Policy) -> Policy:
    """What the proxy runs in its place while it has no thresholds."""
    blind = recent.useless_estimates and not recent.send_at_once
    return (policy.when_blind if blind else policy).fallback
