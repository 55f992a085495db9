"""Reads single fields out of a JSON body, and builds nothing of the rest, which may be megabytes."""

import codecs
import functools
import json
import re
from typing import Any

import msgspec

_START = re.compile(rb"(?:\xef\xbb\xbf)?[ \t\r\n]*+")
# No string has a bare line break, and within one document only these three marks may follow an object.
_NEXT_DOCUMENT = re.compile(rb"\}[ \t\r]*+\n[ \t\r\n]*+[^,\]}]")
_LENIENT_BYTES = 2**20
_LONGEST_SCALAR_BYTES = 2**16
_MOST_ITEMS_BYTES = 2**20  # a list is indexed by listing it
COMPOUND = object()  # stands for a list, an object or a very long text


def may_be_object(start: bytes) -> bool | None:
    """By the first bytes of a body, whatever its Content-Type claims. None if they are too few to tell."""
    if codecs.BOM_UTF8.startswith(start):
        return None
    at = _START.match(start).end()  # type: ignore[union-attr]  # it matches b""
    return start[at : at + 1] == b"{" if at < len(start) else None


class NdjsonDetector:
    """Tells NDJSON from one JSON object, as the body comes, and keeps no more than two bytes of it."""

    def __init__(self) -> None:
        self._last = b""  # the brace that the pieces so far end with, and the line break after it

    def finds_second_document(self, piece: bytes) -> bool:
        piece = self._last + piece
        text = piece.rstrip(b" \t\r\n")
        self._last = b"" if not text.endswith(b"}") else b"}\n" if b"\n" in piece[len(text) :] else b"}"
        return b"\n" in text and _NEXT_DOCUMENT.search(text) is not None


class JsonFields:
    def __init__(self, body: bytes) -> None:
        self._body = memoryview(body)[3 if body.startswith(codecs.BOM_UTF8) else 0 :]
        self._found: dict[str, Any] = {}

    def get(self, dotted: str) -> Any:
        """None if it is missing or null, or if the body is not JSON: that is for the backend to judge."""
        if dotted not in self._found:
            try:
                self._found[dotted] = self._find(dotted.split("."))
            except (ValueError, LookupError, TypeError, RecursionError):
                self._found[dotted] = None
        return self._found[dotted]

    def text(self, dotted: str) -> bytes | None:
        """A string as it is, and a number or a truth value as JSON spells it."""
        value = self.get(dotted)
        if value is None or value is COMPOUND:
            return None
        return (value if isinstance(value, str) else json.dumps(value)).encode(errors="surrogatepass")

    def _find(self, names: list[str]) -> Any:
        try:
            part = self._body
            for name in names:
                part = _member(part, name)
        except msgspec.DecodeError:
            return self._find_leniently(names)
        if bytes(part[:1]) in (b"{", b"[") or len(part) > _LONGEST_SCALAR_BYTES:
            return COMPOUND
        return json.loads(bytes(part)) if part else None

    def _find_leniently(self, names: list[str]) -> Any:
        """Python's own reader also takes NaN, half a surrogate pair and UTF-16, as many backends do."""
        if len(self._body) > _LENIENT_BYTES:
            return None
        value = json.loads(bytes(self._body))
        for name in names:
            value = value[int(name) if isinstance(value, list) else name]
        return COMPOUND if isinstance(value, list | dict) else value


def _member(document: memoryview, name: str) -> memoryview:
    if not document or (bytes(document[:1]) == b"[" and len(document) > _MOST_ITEMS_BYTES):
        raise LookupError(name)
    found = _decoder(name).decode(document)
    return memoryview(found[int(name)] if isinstance(found, list) else found.value)


@functools.lru_cache(1024)
def _decoder(name: str) -> msgspec.json.Decoder[Any]:
    member: Any = msgspec.defstruct("Member", [("value", msgspec.Raw, msgspec.Raw())], rename={"value": name})
    return msgspec.json.Decoder(member | list[msgspec.Raw] if name.lstrip("-").isdigit() else member)
