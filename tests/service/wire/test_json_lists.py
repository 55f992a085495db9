import json

import pytest

from cardlb_service.wire.json_lists import joined, read_listing

A, B, C = ({"id": name} for name in "abc")


@pytest.mark.parametrize(
    ("replies", "expected"),
    [
        (
            [{"object": "list", "data": [A, B]}, {"object": "other", "data": [B | {"created": 1}, C]}],
            {"object": "list", "data": [A, B, C]},
        ),
        (
            [{"data": [A]}, {"models": [{"name": "b"}], "data": [B]}, {"models": [{"name": "b", "size": 1}]}],
            {"data": [A, B], "models": [{"name": "b"}]},
        ),
        ([[{"model": "a"}], [{"model": "a", "size": 1}]], [{"model": "a"}]),
        ([[A | {"name": "n"}], [B | {"name": "n"}]], [A | {"name": "n"}, B | {"name": "n"}]),
        ([["a", 1, {"x": 1, "y": 2}], ["1", "a", {"y": 2, "x": 1}]], ["a", 1, {"x": 1, "y": 2}, "1"]),
        ([[A], {"notes": [], "data": [B]}], {"notes": [], "data": [A, B]}),
        ([{"voices": [A]}, [B]], {"voices": [A, B]}),
        ([{"object": "list", "data": None}, {"data": [A]}], {"object": "list", "data": [A]}),
        ([{"models": None}], {"models": []}),
        ([{"data": [A], "more": 0}, {"data": 5, "more": [B]}], {"data": [A], "more": [B]}),
        ([[], []], []),
    ],
)
def test_lists_are_joined(replies, expected):
    assert (
        json.loads(joined([read_listing(json.dumps(each, indent=1).encode()) for each in replies]))
        == expected
    )


def test_items_keep_their_bytes():
    item = '{"id": "é\\u00e9", "n": 1.10, "big": 1e999, "long": 123456789012345678901234567890}'.encode()
    assert joined([read_listing(b"\xef\xbb\xbf [" + item + b"]\n")]) == b"[" + item + b"]"


@pytest.mark.parametrize(
    "body",
    [
        b"",
        b"<html>",
        b"[1",
        b'"a"',
        b"{}",
        b'{"error": "no", "data": null}',
        b'["\xff"]',
        b"[NaN]",
        b"[" * 9**5,
    ],
    ids=lambda body: repr(body[:12]),
)
def test_what_has_no_list_is_no_listing(body):
    assert read_listing(body) is None
