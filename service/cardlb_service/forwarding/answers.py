"""Puts a refusal in the form that its client can read."""

from cardlb_service.forwarding.context import Context
from cardlb_service.pool.pool import Pool
from cardlb_service.wire.events import EventStream
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal


def as_reply(
    refusal: Refusal,
    context: Context,
    pool: Pool,
    request: RequestHead | None = None,
    keep_alive: bool = False,
) -> bytes:
    """`request` is None if no valid head has come."""
    fields = context.error_fields
    # A browser tells a page nothing of a failed preflight. If it passes, the job comes and gets an answer.
    if refusal.status == 503 and request is not None and fields.may_pass(request):
        return fields.preflight_answer(keep_alive)
    with_body = request is None or request.method != b"HEAD"
    return refusal.render(_retry_after(refusal, pool), fields.lines, with_body, keep_alive)


def as_last_event(refusal: Refusal, pool: Pool, stream: EventStream) -> bytes:
    return stream.refusal(refusal, _retry_after(refusal, pool)) + stream.end()


def _retry_after(refusal: Refusal, pool: Pool) -> int:
    return pool.retry_after() if refusal.status == 503 else 0
