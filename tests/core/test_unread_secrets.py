"""What a short body keeps out of the features stays out of one that is long, cut or broken."""

import json
import random

import numpy as np
import pytest

from cardlb.prediction.features import Names
from cardlb.prediction.reading import Sample, read_features
from cardlb.prediction.sample import CHECKED_BYTES, END_BYTES, START_BYTES
from tests.core.test_features import FORM, differing, parts

LONG, HUGE = "A" * 20_000, "A" * (CHECKED_BYTES + 1)
SECRET, OTHER = b"4821", b"9377"


def leaks(body, kind=b"", sample=Sample.of):
    """Whether the features tell the secret from another."""
    assert SECRET in body
    found = [
        read_features(Names(), b"POST", b"/", kind, sample(b)) for b in (body, body.replace(SECRET, OTHER))
    ]
    return not np.array_equal(*found)


def dumps(document, **options):
    return json.dumps(document, **options).encode()


@pytest.mark.parametrize("pad", [LONG, HUGE, [[0]] * 500], ids=["long", "huge", "many brackets"])
@pytest.mark.parametrize(
    "document",
    [
        lambda pad: {"credentials": {"code": 4821}, "pad": pad},
        lambda pad: {"pad": pad, "credentials": {"code": 4821}},
        lambda pad: {"credentials": {"pad": pad, "code": 4821}},
        lambda pad: {"a": pad, "credentials": {"pad": pad, "code": 4821}, "steps": 1},
        lambda pad: {"a": pad, "secrets": [pad, {"inner": {"code": "is 4821"}}]},
        lambda pad: {"auth": {"note": '}}"', "list": [{}], "code": 4821}, "pad": pad},
        lambda pad: {"contraseña_secreta": {"code": 4821}, "pad": pad},
        lambda pad: {"secret" + "s" * 90: {"code": 4821}, "pad": pad},
        lambda pad: [{"pad": pad}, {"session": {"pad": pad, "code": 4821}}],
    ],
)
def test_all_that_a_credential_holds_is_skipped(document, pad):
    for options in ({}, {"indent": 1}, {"separators": (",", " " * 50 + ":")}):
        assert not leaks(dumps(document(pad), **options))
    assert not leaks((dumps(document(pad)) + b"\n") * 2)


@pytest.mark.parametrize("pad", [LONG, HUGE], ids=["long", "huge"])
def test_the_two_ends_may_be_cut_anywhere(pad):
    middle = b'"a\\\\": "\\"", "credentials" : [{"b": "\\\\\\"{", "code": 4821}, {"code": 4821}], "c": true'
    for shift in range(len(middle) + 4):
        to_start, to_end = b"A" * (START_BYTES - 10 - shift), b"A" * (END_BYTES - 10 - shift)
        assert not leaks(b'{"x": "%b", %b, "y": "%b"}' % (to_start, middle, pad.encode()))
        assert not leaks(b'{"x": "%b", %b, "y": "%b"}' % (pad.encode(), middle, to_end))


@pytest.mark.parametrize(
    "body",
    [
        b'{"credentials": {"code": 4821}',
        b'{"credentials": {"code": 4821}, broken',
        b'{"credentials": {"pad": "%b", "code": 4821}' % HUGE.encode(),
        b'{"pad": "%b", "credentials": {"pad": "%b", "code": 4821}' % (LONG.encode(), LONG.encode()),
        b'{credentials: {"code": 4821}}',
        b"{'credentials': {\"code\": 4821}}",
        b'{"credentials" {"code": 4821}}',
        b'{"credentials": "code": 4821}',
        b'{"credentials": {"a": ], "code": 4821}}',
        b'{"cr\\u0065dentials": {"code": 4821}, broken',
        b" " * 100 + b'{"credentials": {"code": 4821}}',
        b'data: {"credentials": {"code": 4821}}',
        b'// a comment\n{"credentials": {"code": 4821}}',
        "name=Zoë&password=4821".encode(),
        parts((b'"password"', SECRET))["body"],
    ],
    ids=lambda body: ascii(body[:40]),
)
@pytest.mark.parametrize("kind", [b"", FORM])
def test_a_broken_body(body, kind):
    assert not leaks(body, kind)


def test_a_part_after_the_last_that_is_read():
    assert not leaks(**parts(*[(b'"a"', b"b")] * 12, (b'"password"', SECRET)))


def draw(rng, depth=0, hidden=False):
    """Only what lies in a credential holds the secret."""
    if depth > 4 or (depth and rng.random() < 0.3):
        text = rng.choice(["A", '\\"', '{"a": [', "}]"]) * rng.choice([1, 1, 300, 3000])
        return rng.choice([4821, "pin 4821", text] if hidden else [7, None, text])
    if rng.random() < 0.3:
        return [draw(rng, depth + 1, hidden) for _ in range(3)]
    keys = rng.sample(["code", "options", "é", "auth", "api_key"], 3)
    return {key: draw(rng, depth + 1, hidden or key in ("auth", "api_key")) for key in keys}


def test_random_documents_whole_cut_off_and_on_disk():
    rng, checked = random.Random(1), 0
    for _ in range(300):
        body = dumps(draw(rng), indent=rng.choice([None, 1]))
        cut = body[: rng.randrange(min(len(body), CHECKED_BYTES))]
        if SECRET in cut:
            checked += 1
            assert not leaks(body)
            assert not leaks(cut)
            assert not leaks(body, sample=lambda body: Sample(*Sample.of(body)[:4]))
            assert not leaks(body, sample=lambda body: Sample(body[:400], b"", len(body)))
    assert checked > 100


@pytest.mark.parametrize(
    "document",
    [
        lambda steps: {"credentials": {"code": [{}]}, "steps": steps, "image": HUGE},
        lambda steps: {"image": HUGE, "credentials": {"code": 1}, "options": {"steps": steps}},
        lambda steps: {"credentials": {"image": HUGE}, "steps": steps},
        lambda steps: {"messages": [{"content": LONG}, {"steps": steps}], "api_key": "x"},
        lambda steps: {"input": {"image": HUGE, "steps": steps}},
        lambda steps: {"points": [[0.5, -1e-9]] * 500, "steps": steps},
    ],
)
def test_the_fields_beside_a_credential_are_still_read(document):
    assert differing({"body": document(150)}, {"body": document(600)}) == {"json:steps"}
