"""The Date field, for the proxy's own answers and for replies that lack one."""

import functools
import time
from email.utils import formatdate


def date_field() -> bytes:
    return _at(int(time.time()))


@functools.lru_cache(1)
def _at(second: int) -> bytes:
    return f"Date: {formatdate(second, usegmt=True)}\r\n".encode()
