"""The policy that a dispatcher runs, with its thresholds fitted to the present number of workers."""

from cardlb.policies import Policy, get_policy
from cardlb.rules import Limits
from cardlb.thresholds import Thresholds


class InForce:
    """`blind` says that sizes are little more than guesses."""

    __slots__ = ("acting", "blind", "fitted", "given", "limits", "policy")

    def __init__(self, policy: Policy, thresholds: Thresholds | None, workers: int, blind: bool) -> None:
        self.policy, self.given, self.blind = policy, thresholds, blind
        self.fitted = policy.fit(thresholds, workers) if thresholds and workers else None
        self.acting = policy if self.fitted else policy.fallback
        if blind and thresholds is None and policy.has_thresholds and not policy.holding:
            self.acting = get_policy("fcfs")
        fitted = self.fitted or Thresholds()
        self.limits = Limits(fitted.size_cuts, fitted.work_limits)

    def for_workers(self, workers: int) -> "InForce":
        return InForce(self.policy, self.given, workers, self.blind)
