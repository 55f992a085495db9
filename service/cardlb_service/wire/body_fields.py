"""Finds what routes want of a request's body: its JSON object or its form's fields, plain or compressed."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cardlb_service.wire import codings, forms
from cardlb_service.wire.forms import FormFields
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.json_fields import JsonFields, NdjsonDetector, may_be_object
from cardlb_service.wire.refusal import Refusal

# JSON's own types, and what clients send when they are told none. curl's default is that of a form.
_MAY_BE_JSON = re.compile(rb"|.*[/+]json|%b" % forms.URLENCODED)


class Wanted(NamedTuple):
    json: bool
    form: frozenset[str] = frozenset()  # the names of fields. It is empty unless the body is a form


JSON_ONLY = Wanted(json=True)


class BodyFields(NamedTuple):
    json: JsonFields | None = None
    form: FormFields | None = None

    def json_text(self, dotted: str) -> bytes | None:
        return self.json.text(dotted) if self.json else None

    def form_text(self, name: str) -> bytes | None:
        return self.form.get(name) if self.form else None


NO_FIELDS = BodyFields()


class BodyWatch:
    """Sees a plain body pass, and tells whether the routes need more of it. `length` is None if unknown."""

    def __init__(self, request: RequestHead, wanted: Wanted, json_bytes: int, length: int | None) -> None:
        self.is_json: bool | None = None if wanted.json else False  # None until its first bytes tell
        self._json_bytes, self._seen, self._start = json_bytes, 0, b""
        self._ndjson = NdjsonDetector() if length is None or length > json_bytes else None
        self._form = forms.scanner_for(request.fields[b"content-type"], wanted.form) if wanted.form else None

    @property
    def form(self) -> FormFields | None:
        return self._form.fields if self._form else None

    @property
    def awaits_form(self) -> bool:
        return bool(self._form and self._form.missing)

    @property
    def needs_more(self) -> bool:
        return self.is_json is not False or self.awaits_form

    def feed(self, piece: bytes) -> None:
        if self.is_json is not False:
            self._check_json(piece)
        if self._form and self._form.missing:
            self._form.feed(piece)
        self._seen += len(piece)

    def finish(self) -> None:
        if self._form and self._form.missing and self._seen:
            self._form.finish()

    def _check_json(self, piece: bytes) -> None:
        if self.is_json is None:
            self.is_json = may_be_object(self._start + piece)
            self._start = (self._start + piece)[:3] if self.is_json is None else b""
        most = self._json_bytes
        if self.is_json and self._ndjson:
            self.is_json = not self._ndjson.finds_second_document(piece[: most - self._seen])
        if self.is_json is not False and self._seen + len(piece) > most:
            detail = f"a route must look into this JSON body, and it passes {most} bytes (limits.json_bytes)"
            raise Refusal(413, "body_too_large", detail)


def coding_of(request: RequestHead) -> bytes:
    given = request.fields.get(b"content-encoding")
    return codings.coding_of(given) if given else b""


def read_fields(
    request: RequestHead, pieces: Callable[[], Iterable[bytes]], wanted: Wanted, json_bytes: int, whole: bool
) -> BodyFields | None:
    """From a stored body, or from its start. None if it is not `whole`, and the routes need more of it.

    It raises a refusal if the body may have a wanted field, but cannot be read.
    """
    watch = BodyWatch(request, wanted, json_bytes, None)
    if not (coding := coding_of(request)):
        return _read(watch, pieces(), whole)
    try:
        return _read(watch, codings.decode(pieces(), coding, json_bytes), whole)
    except codings.TooLarge as error:
        detail = f"a route must look into this body, and {error} (limits.json_bytes)"
        raise Refusal(413, "body_too_large", detail) from None
    except codings.CodingError as error:
        if isinstance(error, codings.CutShort) and not whole:
            return None
        start = next(iter(pieces()), b"")
        if not start:
            return NO_FIELDS
        if watch.is_json is None and may_be_object(start):  # it is plain, and most backends will take it so
            return _read(BodyWatch(request, wanted, json_bytes, None), pieces(), whole)
        media_type = forms.media_type(request.fields.get(b"content-type", b""))
        if watch.is_json or watch.awaits_form or _MAY_BE_JSON.fullmatch(media_type):
            raise _unreadable(error) from None
        return NO_FIELDS


def _read(watch: BodyWatch, pieces: Iterable[bytes], whole: bool) -> BodyFields | None:
    kept = []
    for piece in pieces:
        watch.feed(piece)
        if not watch.needs_more:
            return BodyFields(None, watch.form)
        if whole and watch.is_json is not False:
            kept.append(piece)
    if not whole:
        return None
    watch.finish()
    return BodyFields(JsonFields(b"".join(kept)) if watch.is_json else None, watch.form)


def _unreadable(error: codings.CodingError) -> Refusal:
    detail = f"a route must look into this body, but {error}"
    if isinstance(error, codings.Unsupported):
        return Refusal(
            415, "unknown_coding", f"{detail}: send it plain, or with one of gzip, deflate and zstd"
        )
    return Refusal(400, "bad_body", detail)
