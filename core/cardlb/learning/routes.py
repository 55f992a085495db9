"""The route of a request that has no tag, as the `kind` under which its mean is learned."""

import functools
import re
from zlib import crc32

from cardlb.learning.calibration import route_kind

# A segment that names one thing of many: a number, or something long with a digit in it.
_IDENTIFIER = re.compile(rb"(?<=/)(?:\d+|(?=[^/]*\d)[^/.]{8,})(?=[/.]|$)")
_PATH_BYTES = 256


def kind_of(method: bytes, target: bytes) -> int:
    return _kind(method[:32], target.partition(b"?")[0][:_PATH_BYTES])


@functools.lru_cache(4096)
def _kind(method: bytes, path: bytes) -> int:
    """A route that is new is estimated by its family, which shares all but the last segment."""
    pattern = _IDENTIFIER.sub(b"*", path)
    return route_kind(crc32(method + pattern.rpartition(b"/")[0]), crc32(method + pattern))
