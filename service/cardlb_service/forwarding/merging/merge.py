"""Asks all pools at once, and makes one reply of what they say."""

import asyncio
from collections.abc import Mapping

from cardlb_service.forwarding.context import Context
from cardlb_service.forwarding.merging.inquiry import MOST_BYTES, Inquiry, Reply, too_large
from cardlb_service.wire import codings
from cardlb_service.wire.heads import Head, ReplyHead, RequestHead
from cardlb_service.wire.json_lists import Listing, joined, read_listing
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import has_no_body
from cardlb_service.wire.requests import HOP_BY_HOP, Origin

# Each pool must send its whole list, whatever the client has cached or can decode.
_NOT_ASKED = (b"content-length:", b"content-encoding:", b"accept-encoding:", b"range:", b"if-")
# These describe one pool's list, and would be false of the whole.
_OF_ONE_LIST = (
    b"content-length:", b"content-type:", b"content-encoding:", b"content-range:", b"content-md5:",
    b"content-digest:", b"repr-digest:", b"digest:", b"etag:", b"last-modified:", b"accept-ranges:",
    b"cache-control:", b"expires:", b"age:", b"link:", b"trailer:",
)  # fmt: skip
_OF_THE_WHOLE = b"Content-Type: application/json\r\nCache-Control: no-store\r\n"

Gap = Reply | Refusal  # why a pool gave no list: its own error, or ours


async def merged_reply(context: Context, request: RequestHead, origin: Origin) -> Reply:
    """A whole reply, as a backend would give it. Raises if no pool gives a list or an error of its own."""
    question, in_use = _question(request), context.config.pools_in_use()
    pools = {pool.name: pool for pool in context.router.pools if pool.backends or pool.name in in_use}
    inquiries = {name: Inquiry(context, pool, question, origin) for name, pool in pools.items()}
    try:
        async with asyncio.TaskGroup() as group:
            asked = {name: group.create_task(inquiry.ask()) for name, inquiry in inquiries.items()}
        # Megabytes of JSON would hold up every other request.
        whole, gaps = await asyncio.to_thread(_combine, {name: task.result() for name, task in asked.items()})
    finally:
        for inquiry in inquiries.values():
            inquiry.close()
    for name in gaps:
        pools[name].counts["missing_from_merge"] += 1
    missing = ", ".join(f"{name}={_cause(gap)}" for name, gap in gaps.items())
    added = b"X-Cardlb-Missing: %b\r\n" % missing.encode() if gaps else b""
    if whole is not None:
        lines = _lines_less(whole.head, _OF_ONE_LIST) + _OF_THE_WHOLE + added
        return _reply(request, 200, b" OK", lines, whole.body)
    name, gap = min(gaps.items(), key=lambda named: _vagueness(named[1]))
    if isinstance(gap, Refusal):
        raise Refusal(
            gap.status, gap.cause, f"no pool gave a list ({missing}). The pool {name}: {gap.detail}"
        )
    lines = _lines_less(gap.head, (b"content-length:",)) + added
    return _reply(request, gap.head.status, gap.head.reason, lines, gap.body)


def _question(request: RequestHead) -> RequestHead:
    """A GET even for a HEAD, whose length is that of the merged list."""
    lines = _lines_less(request, _NOT_ASKED) + b"Accept-Encoding: identity\r\n"
    return RequestHead.own(b"GET", request.target, lines, request.http10)


def _combine(answers: Mapping[str, Reply | Refusal]) -> tuple[Reply | None, dict[str, Gap]]:
    """All lists as one, under the head of the first, and the pools that gave none."""
    read = {name: _read(answer) for name, answer in answers.items()}
    listings = {name: each for name, each in read.items() if isinstance(each, Listing)}
    gaps = {name: each for name, each in read.items() if not isinstance(each, Listing)}
    if not listings:
        return None, gaps
    first = answers[next(iter(listings))]
    assert isinstance(first, Reply)
    return Reply(first.head, joined(list(listings.values()))), gaps


def _read(answer: Reply | Refusal) -> Listing | Gap:
    if isinstance(answer, Refusal) or answer.head.status >= 300:
        return answer
    body = answer.body
    if coding := codings.coding_of(answer.head.fields.get(b"content-encoding", b"")):
        try:
            body = b"".join(codings.decode([body], coding, MOST_BYTES))
        except codings.TooLarge:
            return too_large()
        except codings.CodingError as error:
            return Refusal(502, "not_a_list", f"its reply cannot be read: {error}")
    return read_listing(body) or Refusal(502, "not_a_list", "its reply is not JSON, or has no list in it")


def _cause(gap: Gap) -> str:
    return gap.cause if isinstance(gap, Refusal) else str(gap.head.status)


def _vagueness(gap: Gap) -> int:
    """A client can mend its credentials. A 404 says least, since a pool that is down may have the list."""
    if isinstance(gap, Refusal):
        return 2
    return 0 if gap.head.status in (401, 403) else 3 if gap.head.status == 404 else 1


def _lines_less(head: Head, starts: tuple[bytes, ...]) -> bytes:
    lines = head.lines_without(HOP_BY_HOP).splitlines(keepends=True)
    return b"".join(line for line in lines if not line.lower().startswith(starts))


def _reply(request: RequestHead, status: int, reason: bytes, lines: bytes, body: bytes) -> Reply:
    head = ReplyHead.own(status, reason, lines + b"Content-Length: %d\r\n" % len(body))
    return Reply(head, b"" if has_no_body(request, status) else body)
