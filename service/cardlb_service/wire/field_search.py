"""Looks for one JSON field in a reply's body as that passes. It reads a copy, so it holds no byte back.

The body may be one document, NDJSON or server-sent events. Its first bytes tell which, since many servers
give a stream the wrong Content-Type, or none.
"""

import codecs
import json
import re
import zlib
from collections.abc import Iterator
from enum import Enum, auto

from cardlb_service.wire.json_fields import JsonFields

MOST_BYTES, MOST_LINES = 2**20, 10_000
_MOST_EARLY_BYTES = 4 * MOST_BYTES  # or a long document in small pieces would be parsed again for each
_ZLIB_CODINGS = (b"gzip", b"x-gzip", b"deflate")
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS
_LINE_END = re.compile(rb"\r\n?|\n")
_CLOSER = re.compile(rb"[]}]")
_DATA = b"data:"


class _Form(Enum):
    UNKNOWN = auto()  # no line with any text has ended yet
    DOCUMENT = auto()  # one, over several lines
    NDJSON = auto()
    EVENTS = auto()


class FieldSearch:
    """`found` is the field's text in the first document or event that has it."""

    def __init__(self, dotted: str, content_encoding: bytes) -> None:
        self._dotted = dotted
        compressed = content_encoding.lower() in _ZLIB_CODINGS
        self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB) if compressed else None
        self._text = bytearray()
        self._line_start = self._lines = self._bytes_fed = self._early_bytes = 0
        self._form = _Form.UNKNOWN
        self._event: list[bytes] = []  # the data lines of the one that has not ended
        self.found: bytes | None = None
        self.over = False  # it is found, or will not be

    def feed(self, piece: bytes, last: bool) -> None:
        known = len(self._text)
        self._append(piece[: MOST_BYTES - self._bytes_fed])
        for document in self._documents(known, last):
            if text := JsonFields(document).text(self._dotted):
                self.found = text
                break
        spent = max(self._bytes_fed, len(self._text)) >= MOST_BYTES or self._lines >= MOST_LINES
        self.over |= last or spent or self.found is not None

    def _append(self, piece: bytes) -> None:
        self._bytes_fed += len(piece)
        if self._inflater is None:
            self._text += piece
            return
        try:
            while piece and (room := MOST_BYTES - len(self._text)):
                self._text += self._inflater.decompress(piece, room)
                piece = self._inflater.unused_data
                if self._inflater.eof:  # some servers compress each event by itself
                    self._inflater = zlib.decompressobj(_GZIP_OR_ZLIB)
        except zlib.error:
            self.over = True

    def _documents(self, known: int, last: bool) -> Iterator[bytes]:
        """Those that the text past `known` bytes may have completed."""
        for line in self._new_lines(known):
            if self._form is _Form.UNKNOWN and line.strip():
                yield line  # most replies end here, and need not be parsed for their form
                self._form = _form_of(line)
            elif self._form is _Form.NDJSON:
                yield line
            if self._form is _Form.EVENTS:
                if line.startswith(_DATA):
                    self._event.append(line[len(_DATA) :])
                elif not line and self._event:
                    event, self._event = self._event, []
                    yield b"\n".join(event)
        if self._lines >= MOST_LINES:
            return
        if last:
            yield self._unfinished()
            if self._form is _Form.EVENTS:  # UTF-16 looks like this
                yield bytes(self._text)
        elif self._early_bytes < _MOST_EARLY_BYTES and _CLOSER.search(self._text, known):
            # A client may act on a whole document without waiting for the line breaks that follow it.
            document = self._unfinished()
            if document.rstrip().endswith((b"}", b"]")):
                self._early_bytes += len(document)
                yield document

    def _new_lines(self, known: int) -> Iterator[bytes]:
        text = self._text
        if not self._line_start and text.startswith(codecs.BOM_UTF8):
            self._line_start = len(codecs.BOM_UTF8)
        if known and text[known - 1 : known + 1] == b"\r\n":  # that line ended at its CR already
            self._line_start = known = known + 1
        while self._form is not _Form.DOCUMENT and self._lines < MOST_LINES:
            if (end := _LINE_END.search(text, known)) is None:
                return
            line = bytes(text[self._line_start : end.start()])
            self._line_start = known = end.end()
            self._lines += 1
            yield line

    def _unfinished(self) -> bytes:
        """The document that has begun, as far as it has come."""
        if self._form is _Form.DOCUMENT:
            return bytes(self._text)
        line = bytes(self._text[self._line_start :])
        if line.startswith(_DATA):
            return b"\n".join([*self._event, line[len(_DATA) :]])
        return b"\n".join(self._event) if self._form is _Form.EVENTS else line


def _form_of(first_line: bytes) -> _Form:
    if not first_line.lstrip().startswith((b"{", b"[")):
        return _Form.EVENTS
    try:
        json.loads(first_line)
    except (ValueError, RecursionError):
        return _Form.DOCUMENT  # a later line may be an object too, but it is only a part
    return _Form.NDJSON
