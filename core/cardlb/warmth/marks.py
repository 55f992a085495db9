"""What a job may find warm on a backend, as digests that keep none of the request's text.

A source is a field, or the request's main text. Each gives a chain of 32-bit digests. A field's chain has
one, of its value. The text's has one for each of its beginnings, at fixed lengths, so two texts that begin
alike have chains that begin alike.
"""

import struct
from base64 import b64decode, b64encode
from bisect import bisect_right
from collections.abc import Mapping
from typing import NamedTuple
from zlib import crc32

Marks = Mapping[int, bytes]  # each source's chain

DIGEST_BYTES = 4
MOST_TEXT_BYTES = 2**20  # about 250,000 tokens. What follows is taken to be cold everywhere
PREFIX_NAME = "prefix"


def source_of(name: str) -> int:
    """Of "prefix", or of a field such as "json:model"."""
    return crc32(name.encode(errors="replace"))


PREFIX = source_of(PREFIX_NAME)


def _lengths() -> list[int]:
    """Every 64 bytes up to 4 KiB, and then in steps of at most 3%."""
    lengths = [0]
    while lengths[-1] < MOST_TEXT_BYTES:
        lengths.append(lengths[-1] + max(64, (1 << lengths[-1].bit_length()) >> 6))
    return lengths


_LENGTHS = _lengths()


class ColdCost(NamedTuple):
    """What one source adds to a job on a backend that has not seen it lately."""

    source: int
    seconds: float  # at speed 1: for a field's value, or for each byte of the text
    keeps: int  # distinct values or texts that a backend remembers
    measured: bool = True  # else it is a first guess, for a source that the user has named


def chain_of_value(value: bytes | memoryview) -> bytes:
    return crc32(value[:MOST_TEXT_BYTES]).to_bytes(DIGEST_BYTES)


def chain_of_text(text: bytes | memoryview) -> bytes:
    """Empty for a text that is too short to be worth a cache."""
    view, digest, digests = memoryview(text), 0, []
    for step in range(1, bisect_right(_LENGTHS, len(view))):
        digest = crc32(view[_LENGTHS[step - 1] : _LENGTHS[step]], digest)
        digests.append(digest)
    return struct.pack(f">{len(digests)}I", *digests)


def digests_in_common(first: bytes, second: bytes) -> int:
    length = min(len(first), len(second))
    difference = int.from_bytes(first[:length]) ^ int.from_bytes(second[:length])
    return (8 * length - difference.bit_length()) // (8 * DIGEST_BYTES)


def cold_amount(source: int, chain: bytes, in_common: int) -> int:
    """What is left to load: 0 or 1 of a field's value, or bytes of the text."""
    if source != PREFIX:
        return 0 if in_common else 1
    return _LENGTHS[len(chain) // DIGEST_BYTES] - _LENGTHS[in_common]


def as_text(marks: Marks) -> str:
    """For other replicas. It has no spaces."""
    return ",".join(f"{source:x}:{b64encode(chain).decode()}" for source, chain in marks.items())


def from_text(text: str) -> Marks:
    pairs = (entry.split(":") for entry in text.split(",") if entry)
    return {int(source, 16): b64decode(chain) for source, chain in pairs}
