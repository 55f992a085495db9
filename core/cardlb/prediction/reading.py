"""Finds the fields of a request, whatever service it is for. It is given no header but the body's type."""

import json
import re
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from cardlb.prediction.features import Features, Names, Tally

WHOLE_BYTES = 16 * 1024  # of a longer body, only the two ends are read
START_BYTES, END_BYTES = 8 * 1024, 2 * 1024
_TARGET_BYTES = 2048
_SEGMENTS, _DEPTH, _ITEMS, _PARTS = 8, 6, 8, 12
_MOST_BRACKETS = 400  # a document with more is slow to build, and is only scanned

_FORM = re.compile(rb"[\w.%\[\]~+-]+=[!-~ ]*")
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_MEMBER = re.compile(rb'"([^"\\]{1,80})"[ \t\r\n]{0,40}:[ \t\r\n]{0,40}("?)')
_SCALAR = re.compile(rb"[-\w.+]{1,40}")
_BOUNDARY = re.compile(rb'boundary="?([^";\s]{1,70})', re.IGNORECASE)
_PART_NAME = re.compile(rb'[; ]name="?([^";\r]{0,80})', re.IGNORECASE)
_PART_TYPE = re.compile(rb"content-type: *([^;\r]{0,48})", re.IGNORECASE)


class Sample(NamedTuple):
    """A body, or its start and its end."""

    start: bytes = b""
    end: bytes = b""
    length: int = 0

    @classmethod
    def of(cls, body: bytes) -> "Sample":
        if len(body) <= WHOLE_BYTES:
            return cls(body, b"", len(body))
        return cls(body[:START_BYTES], body[-END_BYTES:], len(body))


def read_features(names: Names, method: bytes, target: bytes, content_type: bytes, body: Sample) -> Features:
    """A body that is compressed or broken gives what it can, which is at least its length."""
    tally = Tally(names)
    path, _, query = target[:_TARGET_BYTES].partition(b"?")
    tally.choice("method", method)
    if body.length:
        tally.length("body", body.length)
    for place, segment in enumerate(path.split(b"/", _SEGMENTS + 1)[1 : _SEGMENTS + 1], start=1):
        tally.text(f"path:{place}", _unquoted(segment))
    if query:
        _read_form(tally, "query:", query)
    if body.start:
        _read_body(tally, content_type, body)
    return tally.finish()


def _read_body(tally: Tally, content_type: bytes, body: Sample) -> None:
    """By what it holds rather than by its type, since curl calls everything a form."""
    start = body.start
    if content_type[:10].lower() == b"multipart/" and (boundary := _BOUNDARY.search(content_type[:256])):
        _read_parts(tally, b"--" + boundary[1], body)
    elif start[:64].lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"["):
        _read_json(tally, body)
    elif _BINARY.search(start, 0, 64):
        tally.choice("body", start[:3])  # the mark of a file's format
    elif b"urlencoded" in content_type and _FORM.fullmatch(start, 0, 64):
        _read_form(tally, "form:", start)
        _read_form(tally, "form:", body.end.partition(b"&")[2])
    else:
        tally.text("text", start, body.length)


def _unquoted(text: bytes) -> bytes:
    """Each escape costs a step in Python, so a text with very many is cut."""
    if b"%" not in text:
        return text
    return unquote_to_bytes(b"%".join(text.split(b"%", 257)[:257]))


def _read_form(tally: Tally, place: str, form: bytes) -> None:
    escapes = 512
    for pair in form.split(b"&", tally.room if tally.room > 0 else 0)[: max(tally.room, 0)]:
        name, _, value = pair.replace(b"+", b" ").partition(b"=")
        if name and escapes > 0:
            escapes -= min(pair.count(b"%"), 256)
            tally.text(place + _unquoted(name[:80]).decode(errors="replace"), _unquoted(value), len(value))


def _read_json(tally: Tally, body: Sample) -> None:
    if len(body.start) == body.length and body.start.count(b"[") + body.start.count(b"{") <= _MOST_BRACKETS:
        try:
            _walk(tally, "json:", json.loads(body.start), 0)
            return
        except (ValueError, RecursionError):
            pass
    for piece in (body.end, body.start):  # the end first: settings tend to follow a long text
        _scan_json(tally, piece, body.length)


def _walk(tally: Tally, name: str, value: Any, depth: int) -> None:
    """The items of a list add up under one name."""
    kind = type(value)
    if kind is str:
        tally.text(name, value.encode(errors="replace"))
    elif kind is int or kind is float or kind is bool:
        tally.number(name, value)
    elif kind is dict and depth < _DEPTH and (not depth or tally.allows(name)):
        prefix = name + "." if depth else name
        for key, member in value.items():
            if tally.room <= 0:
                break
            _walk(tally, prefix + key[:80], member, depth + 1)
    elif kind is list and depth < _DEPTH:
        tally.items(name + "[]", len(value))
        for item in value[:_ITEMS]:
            if tally.room <= 0:
                break
            _walk(tally, name + "[]", item, depth + 1)
    else:
        tally.room -= 1


def _scan_json(tally: Tally, piece: bytes, length: int) -> None:
    """Of a part of a document, the members that can be made out, each by its own name alone."""
    at, stop_at = 0, tally.room // 2
    while tally.room > stop_at and (member := _MEMBER.search(piece, at)):
        name, at = "json:" + member[1].decode(errors="replace"), member.end()
        if member[2]:
            end = piece.find(b'"', at)
            tally.text(name, piece[at:] if end < 0 else piece[at:end], length if end < 0 else None)
            at = len(piece) if end < 0 else end + 1
        elif scalar := _SCALAR.match(piece, at):
            tally.text(name, {b"true": b"1", b"false": b"0"}.get(scalar[0], scalar[0]))
        else:
            tally.room -= 1


def _read_parts(tally: Tally, boundary: bytes, body: Sample) -> None:
    first, last = body.start.split(boundary, _PARTS)[1:], body.end.split(boundary, _PARTS)[1:]
    unseen = body.length - len(body.start) - len(body.end)
    for number, part in enumerate([*first, *last], start=1):
        head, found, content = part.partition(b"\r\n\r\n")
        if not found or not (named := _PART_NAME.search(head, 0, 512)):
            continue
        name, content = "part:" + named[1].decode(errors="replace"), content.removesuffix(b"\r\n")
        length = len(content) + (unseen if number == len(first) else 0)
        if b"filename" in head:
            tally.length(name, length)
            tally.items(name, 1)
            tally.choice(name, kind[1] if (kind := _PART_TYPE.search(head, 0, 512)) else content[:3])
        else:
            tally.text(name, content, length)
