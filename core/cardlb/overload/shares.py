"""How much of the workers' time each tenant has used, over its weight. The one that has used least is next.

Only the clock is charged, never an estimate, so a false tag buys nothing. This is start-time fair queueing
with a virtual clock, the `level`: a tenant that begins to wait is raised to it, and so saves up no credit.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable

from cardlb.ledger import Job

MOST_DEBTORS = 10_000  # in a class: tenants with no job, which are remembered for being above the level
_MEAN_OVER_JOBS = 50


class Account:
    """One tenant in one class."""

    __slots__ = ("deposits", "rate", "running", "since", "spell", "used", "waiting", "watchers", "weight")

    def __init__(self) -> None:
        self.used = self.since = 0.0  # seconds over weight, and the moment up to which they are counted
        self.rate = 0.0  # at which its running jobs add to that
        self.deposits = 0.0  # for what is left of them. Or one tenant could take every worker at one moment
        self.weight = 0.0  # of its newest job; 0 while it has none
        self.waiting = self.running = self.spell = 0
        self.watchers: dict[Callable[[], None], None] = {}  # are told when its `standing` falls

    def standing(self, now: float) -> float:
        return self.used + self.rate * (now - self.since) + self.deposits

    def count_up_to(self, now: float) -> None:
        self.used, self.since = self.used + self.rate * (now - self.since), now


class _Class:
    def __init__(self, now: float) -> None:
        self.accounts: dict[Hashable, Account] = {}  # of the tenants that have jobs
        self.debtors: OrderedDict[Hashable, Account] = OrderedDict()
        self.level, self.since = 0.0, now
        self.weights = 0.0
        self.waiting = self.running = 0
        self.spell = 0  # of contention. What a tenant used while nobody waited is not held against it

    def count_up_to(self, now: float) -> None:
        """The level rises as the use of each tenant would, if the time could be shared exactly."""
        if self.running:
            self.level += (now - self.since) * self.running / self.weights
        self.since = now


class Shares:
    """It is told of every job that has a tenant. Each call is O(1)."""

    def __init__(self) -> None:
        self.now = 0.0
        self._classes: dict[int, _Class] = {}  # each has a job
        self._running: dict[Job, tuple[float, float]] = {}  # with each one's start and deposit
        self._mean_seconds, self._measured = 1e-6, 0

    def __len__(self) -> int:
        """The accounts that are kept."""
        return sum(len(each.accounts) + len(each.debtors) for each in self._classes.values())

    def account_of(self, job: Job) -> Account:
        return self._classes[job.priority_class].accounts[job.tenant]

    def arrived(self, job: Job, now: float) -> None:
        now = self.move_to(now)
        if (its := self._classes.get(job.priority_class)) is None:
            its = self._classes[job.priority_class] = _Class(now)
        its.count_up_to(now)
        if not its.waiting:
            its.spell += 1
            its.debtors.clear()
        account = its.accounts.get(job.tenant) or its.debtors.pop(job.tenant, None) or Account()
        its.accounts[job.tenant] = account
        account.count_up_to(now)
        if not account.waiting:
            account.used = max(account.used, its.level) if account.spell == its.spell else its.level
        its.weights += job.weight - account.weight
        account.weight, account.spell = job.weight, its.spell
        account.waiting += 1
        its.waiting += 1

    def started(self, job: Job, now: float) -> None:
        its, account = self._settle(job, now)
        its.level = max(its.level, account.used)
        deposit = self._mean_seconds / job.weight
        self._running[job] = self.now, deposit
        account.rate += 1 / job.weight
        account.deposits += deposit
        account.waiting, account.running = account.waiting - 1, account.running + 1
        its.waiting, its.running = its.waiting - 1, its.running + 1

    def left(self, job: Job, now: float) -> None:
        """Whether it ran or not."""
        its, account = self._settle(job, now)
        if run := self._running.pop(job, None):
            self._measure(self.now - run[0])
            account.running, its.running = account.running - 1, its.running - 1
            account.rate = account.rate - 1 / job.weight if account.running else 0.0
            account.deposits = account.deposits - run[1] if account.running else 0.0
            for watcher in account.watchers:
                watcher()
        else:
            account.waiting, its.waiting = account.waiting - 1, its.waiting - 1
        if not (account.waiting or account.running):
            self._close(its, job)

    def move_to(self, now: float) -> float:
        """Jobs that are taken over from another dispatcher come with earlier times."""
        self.now = max(now, self.now)
        return self.now

    def _settle(self, job: Job, now: float) -> tuple[_Class, Account]:
        now, its = self.move_to(now), self._classes[job.priority_class]
        its.count_up_to(now)
        (account := its.accounts[job.tenant]).count_up_to(now)
        return its, account

    def _measure(self, seconds: float) -> None:
        self._measured = min(self._measured + 1, _MEAN_OVER_JOBS)
        self._mean_seconds += (seconds - self._mean_seconds) / self._measured

    def _close(self, its: _Class, job: Job) -> None:
        account = its.accounts.pop(job.tenant)
        its.weights, account.weight = its.weights - account.weight, 0.0
        if not its.accounts:
            del self._classes[job.priority_class]
        elif its.waiting and account.spell == its.spell and account.used > its.level:
            its.debtors[job.tenant] = account
            if len(its.debtors) > MOST_DEBTORS:
                its.debtors.popitem(last=False)
