"""Turns a file or standard input into UTF-8 text with plain line ends, whatever it was packed or saved as."""

import bz2
import codecs
import gzip
import io
import lzma
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from cardlb.errors import InputError

MAX_BYTES = 2 << 30
_UNPACKERS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    b"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    **{b"BZh%d1AY&SY" % level: bz2.BZ2File for level in range(1, 10)},
    b"\xfd7zXZ": lzma.LZMAFile,
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive or a workbook: unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"PAR1": "a Parquet file: export it as JSON Lines",
    b"\x28\xb5\x2f\xfd": "packed with zstd: pipe it through zstdcat into --trace -",
}
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(source: str | Path, encoding: str | None, notes: list[str]) -> bytes:
    return as_text(*read_bytes(source), encoding, notes)


def read_bytes(source: str | Path) -> tuple[bytes, str]:
    """Unpacked, and with its name for messages."""
    name = "standard input" if source == "-" else repr(str(source))
    try:
        data = _read(source, name)
    except OSError as error:
        raise InputError(f"cannot read {name} ({error.strerror}): check the path after --trace") from None
    return _unpack(data, name), name


def as_text(data: bytes, name: str, encoding: str | None, notes: list[str]) -> bytes:
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {what}")
    if encoding or not data.isascii() or b"\0" in data[:4096]:
        data = _decode(data, encoding, name, notes).replace("\ufeff", "").encode(errors="replace")
    if b"\0" in data[:4096]:
        raise InputError(f"{name} is not text: give a table or a log, or name its --encoding")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not (data := data.rstrip(b"\n\x1a\0 ")):
        raise InputError(f"{name} is empty: give a file with one job a line")
    return data


def _read(source: str | Path, name: str) -> bytes:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("--trace - reads standard input, and nothing is piped in: give a file instead")
        return _read_within_limit(sys.stdin.buffer, name)
    path = Path(source)
    _check_size(path.stat().st_size, name)
    if path.is_file():
        return path.read_bytes()
    with path.open("rb") as file:
        return _read_within_limit(file, name)


def _unpack(data: bytes, name: str) -> bytes:
    for magic, unpacker in _UNPACKERS.items():
        if data.startswith(magic):
            try:
                return _read_within_limit(unpacker(io.BytesIO(data)), name)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{name} is cut short or damaged ({error}): copy it again") from None
    return data


def _read_within_limit(file: IO[bytes] | io.BufferedIOBase, name: str) -> bytes:
    whole = io.BytesIO()
    while block := file.read(1 << 22):
        whole.write(block)
        _check_size(whole.tell(), name)
    return whole.getvalue()


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{name} holds over {MAX_BYTES >> 30} GiB: pipe a part through head into --trace -")


def _decode(data: bytes, encoding: str | None, name: str, notes: list[str]) -> str:
    known = next((marked for mark, marked in _MARKS.items() if data.startswith(mark)), encoding)
    if known is None and (head := data[:4096]).count(0) > len(head) / 4:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown: try utf-8, utf-16 or cp1252") from None
    except UnicodeError:
        if known:
            raise InputError(f"{name} is not valid {known}: name the right --encoding") from None
    # Digits and separators are the same in every code page, so a wrong guess can garble only words.
    notes.append("The file is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding.")
    return data.decode("cp1252", errors="replace")
