"""Picks named fields out of a urlencoded or multipart body as it comes, and keeps nothing of the rest."""

import functools
import re
from abc import ABC, abstractmethod
from urllib.parse import unquote_to_bytes

import multipart

from cardlb_service.wire.refusal import Refusal

URLENCODED, MULTIPART = b"application/x-www-form-urlencoded", b"multipart/form-data"
LONGEST_VALUE_BYTES = 8 * 1024  # each upload may hold this much for each field, outside limits.memory_bytes
MOST_PARTS = 2000  # each costs the event loop some microseconds

FormFields = dict[str, bytes | None]  # None stands for a value that is too long


def media_type(content_type: bytes) -> bytes:
    return content_type.partition(b";")[0].strip().lower()


def is_form(content_type: bytes) -> bool:
    return media_type(content_type) in (URLENCODED, MULTIPART)


class FormScanner(ABC):
    """Of fields with one name the first counts, so that the rest of a body need not be waited for."""

    def __init__(self, names: frozenset[str]) -> None:
        self.fields: FormFields = {}
        self.missing = set(names)

    @abstractmethod
    def feed(self, piece: bytes) -> None:
        """Raises a 400 if the form is broken, or a 413, unless all the fields came before that."""

    @abstractmethod
    def finish(self) -> None:
        """Call it at the body's end, if fields are still missing."""

    def _found(self, name: str, value: bytes) -> None:
        self.missing.remove(name)
        self.fields[name] = value if len(value) <= LONGEST_VALUE_BYTES else None


def scanner_for(content_type: bytes, names: frozenset[str]) -> FormScanner:
    """For a type that `is_form`."""
    return _Pairs(names) if media_type(content_type) == URLENCODED else _Parts(content_type, names)


class _Pairs(FormScanner):
    """It searches for the names, since a loop over a million pairs would stall the event loop."""

    def __init__(self, names: frozenset[str]) -> None:
        super().__init__(names)
        self._open_pair = b"&"
        # A pair that is cut to this length still has too long a value, even if every byte is escaped.
        self._longest_pair = 3 * (max(len(name.encode()) for name in names) + LONGEST_VALUE_BYTES + 2)

    def feed(self, piece: bytes) -> None:
        text = self._open_pair + piece
        last = text.rfind(b"&")
        for name in list(self.missing):
            if pair := _pair_named(name).search(text, 0, last + 1):
                value = (pair[1] or b"")[: self._longest_pair]
                self._found(name, unquote_to_bytes(value.replace(b"+", b" ")))
        self._open_pair = text[last : last + self._longest_pair]

    def finish(self) -> None:
        self.feed(b"&")


@functools.lru_cache(1024)
def _pair_named(name: str) -> re.Pattern[bytes]:
    """Any byte of the name may be escaped."""
    bare = {ord(" "): rb"[+ ]|", ord("+"): b"", ord("&"): b"", ord("="): b""}
    spellings = (
        b"(?:%b(?i:%%%02x))" % (bare.get(byte, re.escape(bytes([byte])) + b"|"), byte)
        for byte in name.encode()
    )
    return re.compile(b"&%b(?:=([^&]*+))?&" % b"".join(spellings))


class _Parts(FormScanner):
    """A part with a file name is no field."""

    def __init__(self, content_type: bytes, names: frozenset[str]) -> None:
        super().__init__(names)
        _, options = multipart.parse_options_header(content_type.decode("latin-1"))  # type: ignore[no-untyped-call]
        if not (boundary := options.get("boundary")):
            raise _broken("its Content-Type names no boundary: let the client's library write that field")
        try:
            # Latin-1 takes any byte, so a file name in an old charset does no harm.
            self._parser = multipart.PushMultipartParser(boundary.encode("latin-1"), header_charset="latin-1")
        except multipart.MultipartError as error:
            raise _broken(str(error)) from None
        self._as_sent = {name.encode().decode("latin-1"): name for name in names}
        self._name: str | None = None  # of the part that is being read, if it is wanted
        self._value = b""
        self._parts = 0

    def feed(self, piece: bytes) -> None:
        if piece:  # to the parser an empty one is the end
            self._parse(piece)

    def finish(self) -> None:
        try:
            self._parse(b"")
        except Refusal:
            if self._parts:
                raise
            raise _broken("it has no part with the boundary that its Content-Type names") from None

    def _parse(self, piece: bytes) -> None:
        try:
            for event in self._parser.parse(piece):
                if isinstance(event, multipart.MultipartSegment):
                    self._begin_part(event)
                elif self._name is not None and event is not None:
                    self._value += event[: LONGEST_VALUE_BYTES + 1 - len(self._value)]
                elif self._name is not None:
                    self._found(self._name, self._value)
                    if not self.missing:
                        return
        except multipart.MultipartError as error:
            raise _broken(str(error)) from None

    def _begin_part(self, part: multipart.MultipartSegment) -> None:
        self._parts += 1
        if self._parts > MOST_PARTS:
            detail = f"a route must look into this form, and it has over {MOST_PARTS} parts: send fewer"
            raise Refusal(413, "body_too_large", detail)
        name = self._as_sent.get(part.name or "")
        self._name, self._value = name if name in self.missing and part.filename is None else None, b""


def _broken(reason: str) -> Refusal:
    return Refusal(400, "bad_body", f"a route must look into this multipart body, and cannot: {reason}")
