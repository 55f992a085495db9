"""Finds a request's marks: the values of its short fields, and the beginnings of its main text."""

import codecs
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from urllib.parse import unquote_to_bytes

import msgspec

from cardlb.prediction.features import Names
from cardlb.prediction.reading import BINARY, BOUNDARY, FORM, PART_NAME
from cardlb.warmth.marks import (
    MOST_TEXT_BYTES,
    PREFIX,
    PREFIX_NAME,
    Marks,
    chain_of_text,
    chain_of_value,
    source_of,
)

MOST_FIELDS = 24  # of one request, in a search
_VALUE_BYTES = 256  # a longer one is no name of a model
_MOST_PAIRS, _MOST_OBJECTS, _DEPTH, _SEGMENTS = 128, 32, 4, 8
_MOST_KEYS = 20_000  # in a JSON document. More would be slow to list
_TARGET_BYTES = 8192
# A chat template puts these before the conversation, wherever they stand in the request.
_OPENINGS = ("json:tools", "json:system", "json:instructions")
_MAIN_TEXTS = ("json:messages", "json:prompt", "json:input", "json:contents")

_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode

Value = bytes | memoryview
Pairs = Iterator[tuple[str, Value]]


def sources_of(named: Sequence[str]) -> dict[str, int]:
    """Fields of one name, such as json:model and form:model, are taken to name the same thing."""
    firsts: dict[str, int] = {}
    return {name: firsts.setdefault(name.partition(":")[2], source_of(name)) for name in named}


def is_text(start: bytes) -> bool:
    """Whether a body that begins so is worth reading whole. A multipart one is."""
    return start.startswith(b"--") or not BINARY.search(start, 0, 64)


class MarkReader:
    """With no source `named`, it reads every field that is short and looks like no credential."""

    def __init__(self, names: Names, named: Sequence[str] = ()) -> None:
        self._names, self._named = names, sources_of(named)
        self._headers = {name: name[7:].lower().encode() for name in named if name.startswith("header:")}
        self.reads_bodies = not named or any(
            name.startswith(("json:", "form:", PREFIX_NAME)) for name in named
        )

    def read(self, target: bytes, headers: Mapping[bytes, bytes], body: bytes) -> Marks:
        """It may run in a thread."""
        fields = dict(islice(_in_target(target), _MOST_PAIRS))
        if body and self.reads_bodies:
            fields.update(islice(self._in_body(headers.get(b"content-type", b""), body), 4 * _MOST_PAIRS))
        if self._named:
            fields.update((name, headers[key]) for name, key in self._headers.items() if key in headers)
            marks = {self._named[name]: chain_of_value(fields[name]) for name in self._named.keys() & fields}
        else:
            short = [name for name, value in fields.items() if len(value) <= _VALUE_BYTES]
            short.sort(key=lambda name: bytes(fields[name][-1:]).isdigit() and len(fields[name]) < 5)
            allowed = islice(filter(self._names.field, short), MOST_FIELDS)  # small numbers come last
            marks = {source_of(name): chain_of_value(fields[name]) for name in allowed}
        if (not self._named or PREFIX_NAME in self._named) and (chain := chain_of_text(self._text(fields))):
            marks[PREFIX] = chain
        return marks

    def _text(self, fields: dict[str, Value]) -> Value:
        others = (name for name in fields if name not in _OPENINGS and self._names.field(name))
        main = next((name for name in _MAIN_TEXTS if name in fields), None)
        if not (main := main or max(others, key=lambda name: len(fields[name]), default=None)):
            return b""
        # The brackets that close a list of messages are the only part that the next turn does not repeat.
        text = memoryview(fields[main])[:-2]
        openings = [fields[name][:MOST_TEXT_BYTES] for name in _OPENINGS if name in fields]
        return b"".join([*openings, text[:MOST_TEXT_BYTES]]) if openings else text

    def _in_body(self, content_type: bytes, body: bytes) -> Pairs:
        """By what it holds rather than by its type, since curl calls everything a form."""
        if content_type[:10].lower() == b"multipart/" and (boundary := BOUNDARY.search(content_type[:256])):
            yield from _in_parts(body, b"--" + boundary[1])
        elif body[:256].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            if body.count(b'":') <= _MOST_KEYS:
                yield from self._in_json(memoryview(body)[3 if body.startswith(codecs.BOM_UTF8) else 0 :])
        elif b"urlencoded" in content_type and FORM.fullmatch(body, 0, 64):
            yield from _in_form("form:", body)
        elif is_text(body):
            yield "text", body

    def _in_json(self, document: memoryview) -> Pairs:
        objects = [("json:", document, 1)]
        for prefix, text, depth in islice(objects, _MOST_OBJECTS):  # the list grows as it is read
            try:
                members = _members(text)
            except (ValueError, RecursionError):  # it is for the backend to judge
                return
            for key, raw in islice(members.items(), _MOST_PAIRS):
                name, value = prefix + key[:80], memoryview(raw)
                if value[0] == ord('"'):
                    yield name, value[1:-1]
                elif value[0] != ord("{"):
                    yield name, value
                elif self._looks_into(name, depth):
                    objects.append((name + ".", value, depth + 1))

    def _looks_into(self, name: str, depth: int) -> bool:
        if any(each.startswith(name + ".") for each in self._named):
            return True
        searches = not self._named or PREFIX_NAME in self._named
        return searches and depth < _DEPTH and self._names.field(name) != 0


def _in_target(target: bytes) -> Pairs:
    path, _, query = target[:_TARGET_BYTES].partition(b"?")
    for place, segment in enumerate(path.split(b"/", _SEGMENTS + 1)[1 : _SEGMENTS + 1], start=1):
        yield f"path:{place}", segment
    yield from _in_form("query:", query)


def _in_form(place: str, form: bytes) -> Pairs:
    for pair in form.split(b"&", _MOST_PAIRS)[:_MOST_PAIRS]:
        name, _, value = pair.partition(b"=")
        if name:
            is_short = len(value) <= _VALUE_BYTES and len(form) <= _TARGET_BYTES
            yield (
                place + _unquoted(name[:80]).decode(errors="replace"),
                _unquoted(value) if is_short else value,
            )


def _unquoted(text: bytes) -> bytes:
    return unquote_to_bytes(text.replace(b"+", b" "))


def _in_parts(body: bytes, boundary: bytes) -> Pairs:
    for part in body.split(boundary, _MOST_PAIRS)[1:_MOST_PAIRS]:
        head, found, content = part.partition(b"\r\n\r\n")
        if found and b"filename" not in head and (named := PART_NAME.search(head, 0, 512)):
            yield "form:" + named[1].decode(errors="replace"), content.removesuffix(b"\r\n")
