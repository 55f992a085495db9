"""Shows a request's body to the router, if a route or a size depends on it."""

from contextlib import suppress

from cardlb_service.forwarding.buffers import SMALL_BYTES
from cardlb_service.forwarding.spool import Stored
from cardlb_service.forwarding.upload import Upload
from cardlb_service.routing.router import Examined, Route, Router
from cardlb_service.wire.body_fields import JSON_ONLY, NO_FIELDS, BodyFields, Wanted, coding_of, read_fields
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.json_fields import JsonFields
from cardlb_service.wire.refusal import Refusal

_MOST_DECOMPRESSED_ON_LOOP_BYTES = 64 * 1024  # this takes about as long as handing it to a thread


def examine(router: Router, request: RequestHead, route: Route | None, upload: Upload) -> Examined | None:
    """None if that is work for a thread: the body is needed, and is on disk or has much to decompress."""
    seen = upload.inspection
    fields = BodyFields(None, seen.form) if seen else NO_FIELDS
    if not upload.done:
        return router.examine(request, route, fields, request.length)
    missed = None if route else _missed(router, request, upload)
    sized = route and route.pool.sizer.reads_body(request, upload.received)
    if not (missed or sized or (seen and seen.needs_stored_body)):
        return router.examine(request, route, fields, upload.received)
    if upload.spool.on_disk:
        return None
    if not (missed or coding_of(request)):
        fields = BodyFields(JsonFields(upload.spool.contents()), fields.form)
        return router.examine(request, route, fields, upload.received)
    if upload.received > SMALL_BYTES:
        return None
    most = min(router.limits.json_bytes, _MOST_DECOMPRESSED_ON_LOOP_BYTES)
    wanted = missed or (seen.wanted if seen else JSON_ONLY)
    try:
        found = read_fields(request, upload.spool.stored().pieces, wanted, most, whole=True)
    except Refusal:
        return None  # the thread has the real limit, and the last word
    return router.examine(request, route, found or NO_FIELDS, upload.received)


async def examine_in_thread(
    router: Router, request: RequestHead, route: Route | None, upload: Upload
) -> tuple[Examined, None]:
    """The second part stands for its marks, which are not read yet."""
    seen, most = upload.inspection, router.limits.json_bytes
    missed = None if route else _missed(router, request, upload)
    wanted = missed or (seen.wanted if seen else None)

    def read(stored: Stored) -> BodyFields | None:
        if not (missed or coding_of(request)):
            return BodyFields(JsonFields(stored.whole()), seen.form if seen else None)
        if wanted:
            return read_fields(request, stored.pieces, wanted, most, whole=True)
        with suppress(Refusal):  # only its size tag is sought, and a job can do without one
            return read_fields(request, stored.pieces, JSON_ONLY, most, whole=True)
        return None

    found = await upload.spool.examine(
        lambda stored: router.examine(request, route, read(stored) or NO_FIELDS, upload.received)
    )
    return found, None


def _missed(router: Router, request: RequestHead, upload: Upload) -> Wanted | None:
    """What the routes want now, if a reload has made that more than the body was watched for."""
    wanted, seen = router.wanted(request, None), upload.inspection
    if wanted is None or (seen and seen.wanted.json >= wanted.json and seen.wanted.form >= wanted.form):
        return None
    return wanted
