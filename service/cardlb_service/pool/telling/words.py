"""Says in plain words how a backend runs several jobs, and what the proxy does about it."""

from typing import NamedTuple

from cardlb import Thresholds, rules
from cardlb.capacity.overlap_rules import Overlap
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.learning.concurrency.study import Finding
from cardlb.policies import Policy
from cardlb_service.pool.backend import Backend

_BATCHES_FROM, _SHARES_FROM, _THRASHES_FROM = 0.1, 0.7, 1.25  # of `Concurrency.slowdown`


class Words(NamedTuple):
    found: str
    action: str


def describe(backend: Backend, finding: Finding, acting: Policy, thresholds: Thresholds | None) -> Words:
    """For a backend that is `studied`. `acting` is the policy in force, or what stands in for it."""
    if not backend.usable:
        action = "It gets no jobs for now."
    elif backend.on_trial:
        action = "It gets one job as a trial, after it was backed off."
    elif backend.max_slots is None:
        action = _with_set_slots(backend.slots, finding, _waiting(acting, thresholds))
    else:
        action = _with_auto_slots(backend, acting, _waiting(acting, thresholds))
    return Words(_found(finding), action)


def _found(finding: Finding) -> str:
    likeliest, most = finding.likeliest, finding.at_most.at_once
    if finding.refuses_past is not None:
        return f"Refuses or fails with more than {_jobs(finding.refuses_past)}."
    if not finding.clear:
        if most < UNLIMITED:
            return f"Not clear yet, but it seems to run at most {_jobs(most)} at once."
        if finding.at_most.slowdown:
            return "Not clear yet, but it is slower with many jobs together."
        return "Not known yet: it has not had enough jobs together."
    slowing = _slowing(likeliest)
    if likeliest.at_once == UNLIMITED:
        seen = f"has had {_jobs(finding.most_open)} at once, and has shown no limit and no slowing"
        return _sentence(slowing or seen)
    jobs = "one job at a time" if likeliest.at_once == 1 else f"{_jobs(likeliest.at_once)} at once"
    limit = f"{'Runs' if most == likeliest.at_once else 'Probably runs'} {jobs} and queues the rest."
    return f"{limit} {_sentence(slowing)}" if slowing else limit


def _slowing(concurrency: Concurrency) -> str | None:
    _, cores, slowdown = concurrency
    each = f"each further job slows the others by about {slowdown:.0%}"
    if not slowdown:
        return None
    if cores > 1:
        return f"shares {cores} cores among its jobs"
    if slowdown >= _THRASHES_FROM:
        return "shares its time among its jobs, and gets less done the more it has"
    if slowdown >= _SHARES_FROM:
        return f"shares its time {'evenly' if slowdown == 1 else 'about evenly'} among its jobs"
    return f"batches: {each}" if slowdown >= _BATCHES_FROM else each


def _with_auto_slots(backend: Backend, acting: Policy, waiting: str) -> str:
    slots, most, overlap, *_ = backend.allowance
    gets = f"It gets {_number(slots)} at a time"
    if slots == backend.max_slots:
        if slots > 1 and (acting.holding or acting.counts_jobs):
            return f"It gets every job at once, as under least-connections, up to {slots:,} (max_slots)."
        return f"It gets up to {_number(slots)} at a time (max_slots), and {waiting}."
    if not acting.holding or slots >= most:  # only a held job can go beyond the slots
        overlap = Overlap.NONE
    return {
        Overlap.NONE: f"{gets}, and {waiting}.",
        Overlap.BESIDE: f"{gets}, and a short job may start beside a long one.",
        Overlap.AHEAD: f"{gets}, or one more just before a job ends, and {waiting}.",
        Overlap.FAIR_SHARE: f"{gets}, and more, up to {most:,}, while it has under its share of all jobs.",
    }[overlap]


def _with_set_slots(slots: int, finding: Finding, waiting: str) -> str:
    gets, most = f"It gets {_number(slots)} at a time, as set", finding.at_most.at_once
    if finding.refuses_past is not None and finding.refuses_past < slots:
        return f"{gets}, which is too many: try slots = {finding.refuses_past}."
    if most < slots:
        fitting = min(finding.likeliest.at_once, most) if finding.clear else most
        return f"{gets}, so some wait there, where they cannot be reordered or moved: try slots = {fitting}."
    return f"{gets}, and {waiting}."


def _waiting(acting: Policy, thresholds: Thresholds | None) -> str:
    if acting.holding is None:
        return f"the others wait here, each for the slot that {acting.name} chose"
    key = acting.holding.key
    if key is rules.smallest_first:
        return "the others wait here, the smallest first"
    if key is rules.with_head_start and thresholds and any(thresholds.work_limits[2:]):
        return "the others wait here, with a head start for small ones"
    return "the others wait here, the oldest first"


def _sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def _number(count: int) -> str:
    return "one" if count == 1 else f"{count:,}"


def _jobs(count: int) -> str:
    return f"{_number(count)} job{'s' * (count != 1)}"
