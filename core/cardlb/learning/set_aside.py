"""Trees that have suddenly stopped predicting. The service may have changed, or only have a bad spell."""

import math
from collections import deque

from cardlb.learning.trials import LATEST_TRIAL_JOBS, Model, Trial, strength

RECOVERY_JOBS = 30
_RECOVERED = 0.6  # of the strength that they had
_SURE = 2.5  # standard errors


class SetAside:
    """They stay on trial. `since` and `learning_since` are the trainer's counts of examples."""

    def __init__(self, model: Model, groups: list[list[Trial]], since: int, learning_since: int) -> None:
        self.model, self.since, self.learning_since = model, since, learning_since
        # Of the jobs without a tag and those with one, it follows the larger group that they were used for.
        self._tagged = max((0, 1), key=lambda group: (bool(model.trust[group]), len(groups[group])))
        trials, self.record = groups[self._tagged], list(groups)
        self.record[self._tagged] = trials[:-LATEST_TRIAL_JOBS] or trials
        self._strength_before = strength(self.record[self._tagged])
        self._latest = deque(trials[-LATEST_TRIAL_JOBS:], maxlen=LATEST_TRIAL_JOBS)
        self._unjudged = 0
        self.helps = strength(list(self._latest)) > 0

    def add(self, trial: Trial, tagged: bool) -> None:
        if tagged == self._tagged:
            self._latest.append(trial)
            self._unjudged += 1

    def judge(self) -> bool:
        """Whether they predict again as they did."""
        if self._unjudged < RECOVERY_JOBS // 6:
            return False
        latest, self._unjudged = list(self._latest), 0
        self.helps = strength(latest) > (0 if self.helps else _SURE / math.sqrt(len(latest)))
        least = max(_RECOVERED * self._strength_before, _SURE / math.sqrt(RECOVERY_JOBS - 3))
        return strength(latest[-RECOVERY_JOBS:]) >= least
