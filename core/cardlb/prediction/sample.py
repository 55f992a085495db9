"""As much of a body as is read for its features."""

from collections.abc import Callable
from typing import NamedTuple

WHOLE_BYTES = 16 * 1024  # of a longer body, only the two ends are read
START_BYTES, END_BYTES = 8 * 1024, 2 * 1024
CHECKED_BYTES = 128 * 1024  # up to here, the middle of a JSON body is searched for the names of credentials


class Sample(NamedTuple):
    """A body, or its start, its end and what is known of the middle."""

    start: bytes = b""
    end: bytes = b""
    length: int = 0
    no_quote_between: bool = False  # so no key of JSON is there
    whole: Callable[[], bytes] | None = None  # gives a body of up to CHECKED_BYTES that is in memory

    @classmethod
    def of(cls, body: bytes) -> "Sample":
        if len(body) <= WHOLE_BYTES:
            return cls(body, b"", len(body))
        no_quote = body.find(b'"', START_BYTES, -END_BYTES) < 0
        whole = (lambda: body) if len(body) <= CHECKED_BYTES else None
        return cls(body[:START_BYTES], body[-END_BYTES:], len(body), no_quote, whole)
