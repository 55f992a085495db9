"""What our polls repeat of a client's request, so that the worker takes them for that client's."""

import re

from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.requests import Origin

MOST_BYTES = 16 * 1024
# Any field may hold a key. These are about one request, or its body.
_NOT_REPEATED = re.compile(
    rb"content-|accept|if-|x-job-|x-envoy-|x-http-method|x-method|(?:transfer-encoding|connection|upgrade"
    rb"|range|prefer|(?:repr-)?digest|(?:x-)?idempotency-key|user-agent|trace\w+|x-request-id):",
    re.IGNORECASE,
)


def credentials_of(request: RequestHead, origin: Origin, pool: Pool, backend: Backend) -> bytes | None:
    """Field lines, with Host. None if they are too long to keep."""
    head = origin.forward(request, backend.authority, pool.settings.host_header == "backend")
    lines = b"".join(line for line in head.splitlines(True)[1:-1] if not _NOT_REPEATED.match(line))
    return lines if len(lines) <= MOST_BYTES else None
