"""Follows a body that a route looks into, and tells its upload whether the route needs more of it."""

import asyncio
from collections.abc import Callable

from cardlb_service.config.settings import Limits
from cardlb_service.forwarding.spool import Spool, Stored
from cardlb_service.wire.body_fields import BodyFields, BodyWatch, Wanted, coding_of, read_fields
from cardlb_service.wire.forms import FormFields
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal


class PlainInspection:
    """It sees each piece on its way to the spool, so a form's file is never read back for it."""

    busy = False

    def __init__(self, request: RequestHead, wanted: Wanted, limits: Limits) -> None:
        self.wanted = wanted
        self._watch = BodyWatch(request, wanted, limits.json_bytes, request.length)

    @property
    def needs_more(self) -> bool:
        return self._watch.needs_more

    @property
    def awaits_form(self) -> bool:
        return self._watch.awaits_form

    @property
    def needs_stored_body(self) -> bool:
        return bool(self._watch.is_json)

    @property
    def form(self) -> FormFields | None:
        return self._watch.form

    def feed(self, piece: bytes, is_last: bool) -> None:
        self._watch.feed(piece)
        if is_last:
            self._watch.finish()

    def hurry(self) -> bool:
        """There is no room for more. True if it may yet turn out that no more is needed."""
        return False

    def close(self) -> None:
        pass


class CompressedInspection:
    """A long body's start is decompressed in a thread, and again each time that the body has doubled.

    That lets go of one that is no JSON, and refuses one that is too large, before the rest has come. No
    decompressor is kept in between, since a zstd window for each slow upload would outgrow the memory.
    """

    def __init__(
        self, request: RequestHead, wanted: Wanted, limits: Limits, spool: Spool, changed: Callable[[], None]
    ) -> None:
        self.wanted, self._request, self._json_bytes = wanted, request, limits.json_bytes
        self._spool = spool
        self._changed: Callable[[], None] | None = changed
        self._received, self._look_after = 0, limits.request_buffer_bytes
        self._looking: asyncio.Task[None] | None = None
        self._has_looked = False
        self.needs_more = True
        self.form: FormFields | None = None

    @property
    def busy(self) -> bool:
        return self._looking is not None

    @property
    def awaits_form(self) -> bool:
        return self.needs_more and bool(self.wanted.form)

    @property
    def needs_stored_body(self) -> bool:
        return self.needs_more

    def feed(self, piece: bytes, is_last: bool) -> None:
        self._received += len(piece)
        if self.needs_more and not is_last and self._received > self._look_after:
            self._start_looking()

    def hurry(self) -> bool:
        if not self._has_looked:
            self._start_looking()
        return self.busy

    def close(self) -> None:
        if self._looking is not None:
            self._looking.cancel()
        self._looking = self._changed = None

    def _start_looking(self) -> None:
        if self._looking is None:
            self._looking = asyncio.create_task(self._look())  # by when it runs, the spool has the piece

    async def _look(self) -> None:
        self._look_after = 2 * self._received
        try:
            if (found := await self._spool.examine(self._read_start)) is not None:
                self.needs_more, self.form = False, found.form
        except Refusal as refusal:
            self._spool.trouble = refusal.with_traceback(None)
        self._looking, self._has_looked = None, True
        if self._changed is not None:
            self._changed()

    def _read_start(self, stored: Stored) -> BodyFields | None:
        return read_fields(self._request, stored.pieces, self.wanted, self._json_bytes, whole=False)


Inspection = PlainInspection | CompressedInspection


def inspect(
    request: RequestHead, wanted: Wanted, limits: Limits, spool: Spool, changed: Callable[[], None]
) -> Inspection:
    if coding_of(request):
        return CompressedInspection(request, wanted, limits, spool, changed)
    return PlainInspection(request, wanted, limits)
