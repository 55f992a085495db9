"""Says when the tuner should look at the recent jobs again."""

from cardlb.policies import Policy

FIRST_REVIEW_JOBS = 600
_TAIL_REVIEW_JOBS = 5000  # fewer say nothing of a 99.9th percentile
_MOST_DOUBLINGS = 5

Subject = tuple[str, int, int]  # a policy, a number of workers, and how many shifts there had been


class ReviewSchedule:
    """A review is due when a quarter of the recent jobs are new.

    For a held policy, whose recipe follows the traffic by itself, each review of plenty of jobs that
    finds no gain doubles the wait for the next one.
    """

    def __init__(self) -> None:
        self._subject: Subject | None = None
        self._reviewed_at = 0  # the count of all jobs then
        self._fruitless = 0  # reviews in a row

    def take_turn(self, policy: Policy, subject: Subject, recent_jobs: int, count: int) -> bool:
        """Whether one is due. It then counts as made, and as fruitless until `found_gain` is called."""
        if recent_jobs < (_TAIL_REVIEW_JOBS if policy.guards_tail else FIRST_REVIEW_JOBS):
            return False
        if subject != self._subject:
            self._fruitless = 0
        elif count - self._reviewed_at < (recent_jobs // 4) << self._fruitless:
            return False
        self._subject, self._reviewed_at = subject, count
        if policy.holding and recent_jobs >= _TAIL_REVIEW_JOBS:
            self._fruitless = min(self._fruitless + 1, _MOST_DOUBLINGS)
        return True

    def found_gain(self) -> None:
        self._fruitless = 0
