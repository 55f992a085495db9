"""Who a request is from: its tenant, and those keys that come with its connection or from our cookie."""

import copy
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from urllib.parse import quote_from_bytes

from cardlb_service.routing import keys, paths
from cardlb_service.routing.addresses import Network, client_address
from cardlb_service.routing.router import Examined
from cardlb_service.wire.body_fields import NO_FIELDS
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.requests import Origin

NAMELESS = b""  # the one tenant of all requests that lack the source


class Caller(NamedTuple):
    key: bytes | None  # for affinity
    tenant: bytes | None  # None if its pool has none
    cookie: bytes  # a field for the reply, or nothing


def identify(
    found: Examined, request: RequestHead, origin: Origin, trusted: Sequence[Network], cookie: bytes
) -> Caller:
    """`cookie` is the field that it was given before a reload, if any. The client may have that already."""
    route, key, _, tenant, _ = found
    if route.key_source == "address":
        key = _address(request, origin, trusted)
    if route.tenant_source == "address":
        tenant = _address(request, origin, trusted)
    if key is None and route.key_source == "cookie":
        cookie = cookie or keys.new_cookie(origin.secure)
        key = keys.of_cookie(cookie)
    # It counts from its next request, or a client that kept no cookies would be a new tenant each time.
    if tenant is None and route.tenant_source == "cookie":
        cookie = cookie or keys.new_cookie(origin.secure)
    return Caller(key, tenant or NAMELESS if route.tenant_source else None, cookie)


def tenant_by_head(
    source: str, request: RequestHead, origin: Origin, trusted: Sequence[Network]
) -> bytes | None:
    """None if only the body can tell."""
    if source.startswith(("json:", "form:")):
        return None
    if source == "address":
        return _address(request, origin, trusted)
    return keys.in_request(source, request, NO_FIELDS) or NAMELESS


def for_log(request: RequestHead, tenant_sources: Iterable[str]) -> RequestHead:
    """A copy without what names its tenant. A segment of the path gives way to the start of its digest."""
    masked = copy.copy(request)
    for place, _, name in (source.partition(":") for source in tenant_sources):
        if place == "header":
            masked.fields = {n: value for n, value in masked.fields.items() if n != name.lower().encode()}
        elif place == "path":
            segments, at = paths.segments(masked.target.partition(b"?")[0]), int(name) - 1
            if at < len(segments):
                segments[at] = keys.digest(segments[at]).hex()[:8].encode()
                masked.target = "".join(f"/{quote_from_bytes(each, ':@')}" for each in segments).encode()
    return masked


def _address(request: RequestHead, origin: Origin, trusted: Sequence[Network]) -> bytes:
    return keys.digest(client_address(origin.address, request.fields.get(b"x-forwarded-for", b""), trusted))
