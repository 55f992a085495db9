"""Bounded decompression, against the libraries' own compressors."""

import gzip
import random
import tracemalloc
import zlib

import pytest

from cardlb_service.wire import codings
from cardlb_service.wire.codings import decoded, zstd


def in_members(compress):
    return lambda data: compress(data[:7]) + compress(b"") + compress(data[7:])


def zstd_with_window(data, log):
    compressor = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: log})
    return compressor.compress(data) + compressor.flush()


SKIPPABLE_FRAME = b"\x50\x2a\x4d\x18\x03\0\0\0abc"
PACKERS = {
    "gzip": (b"gzip", gzip.compress),
    "x-gzip": (b"X-Gzip", gzip.compress),
    "members": (b"identity, gzip", in_members(gzip.compress)),
    "zlib": (b"deflate", zlib.compress),
    "raw": (b"deflate", lambda data: zlib.compress(data, wbits=-15)),
    "zstd": (b"zstd", zstd.compress),
    "frames": (b"zstd", lambda data: SKIPPABLE_FRAME + in_members(zstd.compress)(data)),
    "streamed": (b"zstd", lambda data: zstd_with_window(data, 23)),
}
each_packer = pytest.mark.parametrize(("coding", "pack"), PACKERS.values(), ids=PACKERS)


@each_packer
def test_it_gives_all_up_to_the_bound_and_nothing_past_it(coding, pack):
    for length in (1, 100, 2**16 - 1, 2**16, 2**16 + 1, 2**17, 300_000):
        for data in (bytes(length), random.Random(length).randbytes(length)):
            assert decoded(pack(data), coding, length) == data
            assert decoded(pack(data), coding, length - 1) is None


@each_packer
def test_a_piece_may_end_anywhere(coding, pack):
    data = b"some text, " * 20_000
    body = pack(data)
    for size in (1, 2, 3, 17):
        pieces = (body[at : at + size] for at in range(0, len(body), size))
        assert b"".join(codings.decode(pieces, codings.coding_of(coding), len(data))) == data


@each_packer
def test_a_broken_body_gives_none(coding, pack):
    body = pack(b"some text, " * 100)
    for broken in (b"", body[:1], body[:-1], body + b"\xffjunk", b"\xff" * 50):
        assert decoded(broken, coding, 10_000) is None


@each_packer
def test_damage_never_raises(coding, pack):
    rng, body = random.Random(1), pack(b"some text, " * 100)
    for _ in range(300):
        damaged = bytearray(body)
        damaged[rng.randrange(len(body))] = rng.randrange(256)
        assert len(decoded(bytes(damaged), coding, 2000) or b"") <= 2000


def test_plain_and_unknown_codings():
    for plain in (b"", b"identity", b"UTF-8"):
        assert (decoded(b"abc", plain, 3), decoded(b"abc", plain, 2)) == (b"abc", None)
    assert decoded(b"abc", b"br", 99) is None
    assert decoded(gzip.compress(gzip.compress(b"abc")), b"gzip, gzip", 99) is None
    assert decoded(gzip.compress(b"abc") + bytes(100), b"gzip", 99) == b"abc"


@pytest.mark.parametrize(("coding", "pack"), [PACKERS["gzip"], PACKERS["zstd"]])
def test_memory_stays_near_the_bound(coding, pack):
    body = pack(bytes(2**24)) * 64
    tracemalloc.start()
    try:
        assert decoded(body, coding, 2**20) is None
        assert tracemalloc.get_traced_memory()[1] < 2**21
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("coding", "body", "error"),
    [
        (b"gzip", gzip.compress(b"") * 1000, codings.TooLarge),
        (b"deflate", b"\0\0\0\xff\xff" * 100_000, codings.TooLarge),  # empty blocks
        (b"zstd", zstd_with_window(b"abc", 24), codings.Unsupported),
    ],
    ids=["members", "blocks", "window"],
)
def test_what_gives_few_bytes_is_bounded_too(coding, body, error):
    with pytest.raises(error):
        list(codings.decode([body], coding, 100_000))
