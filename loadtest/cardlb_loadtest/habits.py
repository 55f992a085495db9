"""How the clients of one target behave once they have sent a job."""

from dataclasses import dataclass

from cardlb.errors import InputError
from cardlb_loadtest.scenario import require_within


@dataclass(frozen=True)
class Habits:
    """By default a client waits for its reply until the test's time-out."""

    patience_s: float | None = None  # from sending a request until the client closes its connection
    announce: bool = False  # It tells its patience in X-Job-Timeout.

    def check(self, timeout_s: float) -> None:
        if self.patience_s is not None:
            require_within("--patience", self.patience_s, 1e-3, 1e6)
            if self.patience_s >= timeout_s:
                raise InputError(f"--patience must be below --timeout, which is {timeout_s:g}: raise that")
        elif self.announce:
            raise InputError("--announce tells how long a client waits: add --patience SECONDS, or drop it")
