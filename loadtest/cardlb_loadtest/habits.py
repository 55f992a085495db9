"""How the clients of one target behave once they have sent a job."""

from dataclasses import dataclass

from cardlb.errors import InputError
from cardlb_loadtest.scenario import require_within


@dataclass(frozen=True)
class Habits:
    """By default a client waits for its reply until the test's time-out."""

    patience_s: float | None = None  # from sending a request until the client closes its connection
    announce: bool = False  # It tells its patience in X-Job-Timeout.
    poll_s: float | None = None  # The reply names a task, for which the client asks this often.
    polls_late: bool = False  # It does not begin to ask until the schedule's last job has been sent.

    def check(self, timeout_s: float) -> None:
        if self.poll_s is not None:
            require_within("--poll", self.poll_s, 1e-3, 1e6)
            if self.poll_s >= timeout_s:
                raise InputError(f"--poll must be below --timeout, which is {timeout_s:g}: raise that")
            if self.patience_s is not None:
                raise InputError("a client that polls has no connection to close: drop --patience or --poll")
        if self.patience_s is not None:
            require_within("--patience", self.patience_s, 1e-3, 1e6)
            if self.patience_s >= timeout_s:
                raise InputError(f"--patience must be below --timeout, which is {timeout_s:g}: raise that")
        elif self.announce:
            raise InputError("--announce tells how long a client waits: add --patience SECONDS, or drop it")
