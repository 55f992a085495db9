"""The search for a field in a reply gives the same answer however the bytes are cut."""

import gzip
import json
import zlib

import pytest

from cardlb_service.wire.field_search import MOST_BYTES, MOST_LINES, FieldSearch

BOM = b"\xef\xbb\xbf"
# Each is a start that ends with the JSON that names "k", and what follows that.
BODIES = [
    (b'data: {"id": "k"}', b'\n\ndata: {"id": "other"}\n\n'),
    (BOM + b'data:{"id":"k"}', b"\r\n\r\n"),
    (b': {"id": "comment"}\r\rid: 5\revent: a\rdata: {"id": "k"}', b"\r\r"),
    (b'retry: 5\r\n\r\ndata: {\r\n: ping\r\ndata\r\ndata: "id": "k"\r\ndata: }', b"\r\nevent: late\r\n\r\n"),
    (b'data: hi\n\ndata: {"id": null}\n\ndata: {"id": ""}\n\ndata: {"id": {}}\n\ndata: {"id": "k"}', b"\n\n"),
    (b'data: {"a":\n\ndata: "id": "no"}\n\ndatum: {"id": "no"}\n\ndata: {"a": {}, "id": "k"}', b"\n\n"),
    (b'{"id": "k"}', b'\n{"id": "other"}\n'),
    (BOM + b'\n{"a": 1}\r\n\r\nnot JSON\n{"id": "k"}', b"\r\n"),
    (b'{"id": "k"}', b""),
    (BOM + b'{"parts": [\n{"id": "part"}\n],\n"id": "k"}', b"\n"),
    (b'{"p": NaN}\n{"p": NaN, "id": "k"}', b"\n"),
]


def search(pieces, coding=b"", last=False, name="id"):
    state = FieldSearch(name, coding)
    for number, piece in enumerate(pieces, start=1):
        if not state.over:
            state.feed(piece, last and number == len(pieces))
    return state


def cuts(data):
    return [*([data[:at], data[at:]] for at in range(len(data) + 1)), [bytes([byte]) for byte in data]]


@pytest.mark.parametrize(("start", "rest"), BODIES)
def test_it_is_found_as_soon_as_its_json_is_whole(start, rest):
    for pieces in (*cuts(start), *cuts(start + rest)):
        assert search(pieces).found == b"k", pieces
    assert not search([start[:-1]]).over


@pytest.mark.parametrize(
    ("coding", "pack"),
    [
        (b"gzip", gzip.compress),
        (b"X-Gzip", lambda text: b"".join(map(gzip.compress, text.splitlines(keepends=True)))),
        (b"deflate", zlib.compress),
    ],
)
def test_it_is_found_in_a_compressed_stream(coding, pack):
    for pieces in cuts(pack(b': hi\n\ndata: {"message": {"id": 17}}\n\n')):
        assert search(pieces, coding, name="message.id").found == b"17"


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("indent", [None, 1])
def test_one_document_may_be_in_utf_16(encoding, indent):
    assert search([json.dumps({"id": "k"}, indent=indent).encode(encoding)], last=True).found == b"k"


def test_one_document_may_have_more_lines_than_a_stream():
    text = json.dumps({"parts": [{}] * 2 * MOST_LINES, "id": "k"}, indent=1).encode()
    assert search([text[at : at + 1000] for at in range(0, len(text), 1000)]).found == b"k"


@pytest.mark.parametrize("coding", [b"", b"gzip"])
@pytest.mark.parametrize(("excess", "found"), [(0, b"k"), (1, None)])
def test_its_bounds_are_exact(coding, excess, found):
    line = b'{"id": "k"}\n'
    by_bytes = b"{}".ljust(MOST_BYTES - len(line) + excess) + b"\n" + line.rstrip()
    by_lines = b"{}\n" * (MOST_LINES - 1 + excess) + line
    for text in (by_bytes, by_lines):
        state = search([gzip.compress(text) if coding else text], coding)
        assert (state.over, state.found) == (True, found)


def test_it_gives_up_on_what_is_not_compressed_as_it_says():
    state = search([b'{"id": "k"}'], b"gzip")
    assert (state.over, state.found) == (True, None)
