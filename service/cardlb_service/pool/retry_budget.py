"""Each request earns a part of a retry, so that retries cannot multiply the load on a failing pool."""


class RetryBudget:
    def __init__(self, share: float) -> None:
        self.share = share
        self._saved = 10.0 if share else 0.0

    def earn(self) -> None:
        if self._saved < 100:
            self._saved += self.share

    def spend(self) -> bool:
        allowed = self._saved >= 1
        self._saved -= allowed
        return allowed
