"""Undoes a body's Content-Encoding, within a bound on the bytes that come out and on the work."""

import sys
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_ALIASES = {b"x-gzip": b"gzip"}
_NO_CODING = (b"", b"identity", b"utf-8", b"utf8")  # some clients put their charset in this field
_STEP_BYTES = 2**16  # the most that goes in, or comes out, at a time
_ZSTD_WINDOW_LOG = 23  # 8 MiB, the most that HTTP's senders may use (RFC 9659)


class CodingError(ValueError):
    """Its text says what is wrong with the body."""


class Unsupported(CodingError):
    pass


class TooLarge(CodingError):
    pass


class CutShort(CodingError):
    """What there is of it is sound."""


def coding_of(content_encoding: bytes) -> bytes:
    """In one spelling, which is empty if the body is plain."""
    names = (name.strip() for name in content_encoding.lower().split(b","))
    return b", ".join(_ALIASES.get(name, name) for name in names if name not in _NO_CODING)


def decoded(body: bytes, content_encoding: bytes, most_bytes: int) -> bytes | None:
    """None if the coding is unknown, the body is broken, or more than `most_bytes` would come out."""
    if not (coding := coding_of(content_encoding)):
        return body if len(body) <= most_bytes else None
    try:
        return b"".join(decode([body], coding, most_bytes))
    except CodingError:
        return None


def decode(pieces: Iterable[bytes], coding: bytes, most_bytes: int) -> Iterator[bytes]:
    """Works only as far as it is read. It raises a `CodingError` after at most `most_bytes` + 1 bytes."""
    _check_known(coding)
    # Empty blocks and members give no bytes, so they need bounds of their own.
    most_input, most_members = most_bytes + most_bytes // 8 + 1024, 64 + most_bytes // 4096
    member: _Inflater | zstd.ZstdDecompressor | None = None
    taken = given = members = 0
    for data in _steps(pieces):
        taken += len(data)
        while data or not (member is None or member.eof or member.needs_input):
            if member is None or member.eof:
                if members and coding == b"gzip" and not (data := data.lstrip(b"\0")):  # padding
                    break
                if (members := members + 1) > most_members:
                    raise TooLarge(f"it has over {most_members} compressed members")
                member = _new_member(coding, data)
            out = _decompress(member, data, min(_STEP_BYTES, most_bytes - given + 1))
            data = member.unused_data if member.eof else b""
            if out:
                yield out
            if (given := given + len(out)) > most_bytes:
                raise TooLarge(f"it passes {most_bytes} bytes when decompressed")
        if taken > most_input:
            raise TooLarge(f"it passes {most_bytes} bytes")
    if member is None or not member.eof:
        raise CutShort("its compressed data is cut short")


class Decoder:
    """For a body with no end in sight. Each piece gives all that it can, which may be up to `most_bytes`."""

    def __init__(self, coding: bytes, most_bytes: int) -> None:
        self._coding, self._most_bytes = coding, most_bytes
        self._member: _Inflater | zstd.ZstdDecompressor | None = None
        self._unread = b""  # a member's first byte, which does not tell the two kinds of deflate apart

    def feed(self, piece: bytes, last: bool) -> bytes:
        _check_known(self._coding)
        out = bytearray()
        for data in _steps([piece]):
            data, self._unread = self._unread + data, b""
            while data:
                if self._member is None and len(data) < 2:
                    self._unread = data
                    break
                member = self._member or _new_member(self._coding, data)
                out += _decompress(member, data, self._most_bytes - len(out) + 1)
                if len(out) > self._most_bytes:
                    raise TooLarge(f"one piece of it passes {self._most_bytes} bytes when decompressed")
                self._member, data = (None, member.unused_data) if member.eof else (member, b"")
        if last and (self._member or self._unread):
            raise CutShort("its compressed data is cut short")
        return bytes(out)


def _check_known(coding: bytes) -> None:
    if coding not in (b"gzip", b"deflate", b"zstd"):
        raise Unsupported(f"its Content-Encoding is {coding[:40].decode('latin-1')!r}")


class _Inflater:
    """zlib's decompressor, with the interface of zstd's."""

    def __init__(self, window_bits: int) -> None:
        self._zlib = zlib.decompressobj(window_bits)
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        out = self._zlib.decompress(self._zlib.unconsumed_tail + data, max_length)
        self.eof, self.unused_data = self._zlib.eof, self._zlib.unused_data
        self.needs_input = len(out) < max_length
        return out


def _new_member(coding: bytes, start: bytes) -> _Inflater | zstd.ZstdDecompressor:
    if coding == b"zstd":
        return zstd.ZstdDecompressor(options={zstd.DecompressionParameter.window_log_max: _ZSTD_WINDOW_LOG})
    if coding == b"gzip":
        return _Inflater(16 + zlib.MAX_WBITS)
    # "deflate" should have zlib's header (RFC 1950, 2.2), but some senders leave it out.
    has_header = start[0] & 0x8F == 8 and int.from_bytes(start[:2]) % 31 == 0
    return _Inflater(zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS)


def _decompress(member: _Inflater | zstd.ZstdDecompressor, data: bytes, most_bytes: int) -> bytes:
    try:
        return member.decompress(data, most_bytes)
    except (zlib.error, zstd.ZstdError) as error:
        if "too much memory" in str(error):  # the library has one class for all its errors
            raise Unsupported(f"its zstd window is over {2**_ZSTD_WINDOW_LOG} bytes") from None
        raise CodingError(f"its compressed data is broken ({error})") from None


def _steps(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """The first has two bytes if the body does, which tell the two kinds of deflate apart."""
    rest, first = iter(pieces), b""
    while len(first) < 2 and (more := next(rest, None)) is not None:
        first += more
    for piece in chain([first], rest):
        for at in range(0, len(piece), _STEP_BYTES):
            yield piece[at : at + _STEP_BYTES]
