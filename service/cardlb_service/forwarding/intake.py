"""Takes in a request's body, and shows it to the router if a route or a size depends on it."""

from collections.abc import Callable

from cardlb_service.forwarding.buffers import Buffers
from cardlb_service.forwarding.upload import Upload
from cardlb_service.routing.router import Examined, Route, Router
from cardlb_service.wire.heads import RequestHead


def open_upload(
    router: Router, buffers: Buffers, request: RequestHead, route: Route | None, changed: Callable[[], None]
) -> Upload:
    """What can be refused now is, before the body is sent."""
    if route is None:
        return Upload(request, router.limits, buffers, changed, whole_json=True)
    pool = route.pool
    if route.slot:
        pool.sizer.read_header(request)
        pool.admission.check_early(route.priority)
    upload = Upload(request, pool.settings.limits, buffers, changed, route.reads_json)
    try:
        upload.join(pool.settings.limits, pool.share)
    except BaseException:
        upload.close()
        raise
    return upload


def examine(
    router: Router, request: RequestHead, route: Route | None, upload: Upload | None
) -> Examined | None:
    """None if the body is needed and is on disk."""
    if upload is None or not upload.done:
        return router.examine(request, route, None, request.length)
    if not (upload.is_json or (route and route.pool.sizer.reads_body(request, upload.received))):
        return router.examine(request, route, None, upload.received)
    if upload.spool.on_disk:
        return None
    return router.examine(request, route, upload.spool.contents(), upload.received)


async def examine_on_disk(
    router: Router, request: RequestHead, route: Route | None, upload: Upload
) -> Examined:
    return await upload.spool.examine(lambda body: router.examine(request, route, body, len(body)))
