"""What is read from a request, and what never is."""

import gzip
import json
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cardlb.prediction.features import MOST_FEATURES, Names, amounts_of, field_of, identities
from cardlb.prediction.reading import Sample, read_features

FORM, PARTS = b"application/x-www-form-urlencoded", b'multipart/form-data; boundary="xx"'


def read(target="/", body=b"", kind=b"", names=None):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return read_features(names or Names(), b"POST", target.encode(), kind, Sample.of(body))


def parts(*pairs):
    lines = [b"--xx\r\nContent-Disposition: form-data; name=%b\r\n\r\n%b\r\n" % pair for pair in pairs]
    return {"body": b"".join(lines) + b"--xx--\r\n", "kind": PARTS}


def differing(first, second):
    """The names of the fields in which two requests differ."""
    names = Names()
    changed = np.setxor1d(read(**first, names=names), read(**second, names=names))
    return {names.by_hash()[field_of(identity)] for identity in identities(changed).tolist()}


HUGE, FILE = "A" * 3_000_000, b'"f"; filename="a.pdf"'


@pytest.mark.parametrize(
    ("request_of", "field"),
    [
        (lambda v: {"target": f"/render/{v}/full"}, "path:2"),
        (lambda v: {"target": f"/?a=b&wi%64th={v}"}, "query:width"),
        (lambda v: {"body": {"options": {"mode": v}}}, "json:options.mode"),
        (lambda v: {"body": {"messages": [{"content": f"say {v} again"}]}}, "json:messages[].content"),
        (lambda v: {"body": {"max_tokens": v}, "kind": FORM}, "json:max_tokens"),
        (lambda v: {"body": {"image": HUGE, "steps": v}}, "json:steps"),
        (lambda v: {"body": {"steps": v, "image": HUGE}}, "json:steps"),
        (lambda v: {"body": b'{"steps": "%b", broken' % v.encode()}, "json:steps"),
        (lambda v: {"body": b"a=1&text=the+%b" % v.encode(), "kind": FORM}, "form:text"),
        (lambda v: {"body": b"SELECT a FROM b LIMIT %b" % v.encode()}, "text"),
        (lambda v: parts((FILE, HUGE.encode()), (b'"dpi"', v.encode())), "part:dpi"),
    ],
)
@pytest.mark.parametrize("values", [("150", "600"), ("fast", "best")])
def test_numbers_and_choices_are_found_under_their_fields_name(request_of, field, values):
    assert differing(*map(request_of, values)) == {field}


def test_lengths_count():
    assert differing(parts((FILE, bytes(99_999))), parts((FILE, bytes(999_999)))) == {"body", "part:f"}
    assert differing({"body": {"ids": [1] * 20}}, {"body": {"ids": [1] * 40}}) == {"body", "json:ids[]"}
    assert differing({"body": gzip.compress(b"a")}, {"body": gzip.compress(bytes(10**7))}) == {"body"}


@pytest.mark.parametrize(
    "name", ["password", "api_key", "apiKey", "access_token", "X-Amz-Signature", "key", "sessionId"]
)
def test_credentials_are_not_read(name):
    for request_of in (
        lambda v: {"target": f"/?{name}={v}"},
        lambda v: {"body": {"a": {name: v}}},
        lambda v: {"body": {name: {"value": [v]}}},
        lambda v: {"body": {name: v, "image": HUGE}},
        lambda v: {"body": f"{name}={v}".encode(), "kind": FORM},
        lambda v: parts((name.encode(), v.encode())),
    ):
        assert differing(request_of("hunter 1"), request_of("swordf 2")) == set()


def test_a_number_is_kept_too_coarsely_to_name_anyone():
    assert differing({"body": {"phone": 5551234567}}, {"body": {"phone": 5551234999}}) == set()


def test_endless_distinct_keys_take_bounded_memory():
    names, chance = Names(), random.Random(1)
    for _ in range(500):
        features = read(body={chance.randbytes(60).hex(): "a b" for _ in range(99)}, names=names)
    assert len(features) <= MOST_FEATURES
    assert (len(names.by_hash()) <= 4096, max(map(len, names.by_hash().values()))) == (True, 80)


documents = st.recursive(
    st.none() | st.booleans() | st.integers(-(10**400), 10**400) | st.floats() | st.text(st.characters()),
    lambda inner: st.lists(inner) | st.dictionaries(st.text(st.characters(categories=["L", "Cs"])), inner),
)
scraps = st.sampled_from(
    [b"--xx", b"\r\n\r\n", b' name="', b"filename", b'{"', b'":', b"[" * 2000, b"a=", b"%", b"&"]
)
bodies = documents.map(lambda d: json.dumps(d).encode()) | st.lists(scraps | st.binary()).map(b"".join)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(st.binary(), st.sampled_from([b"", FORM, PARTS, b"multipart/"]), bodies, st.sampled_from([1, 1, 50]))
def test_any_request_gives_a_bounded_number_of_finite_features(target, kind, body, repeats):
    features = read_features(Names(), b"POST", b"/" + target, kind, Sample.of(body * repeats))
    assert 1 <= len(set(identities(features).tolist())) == len(features) <= MOST_FEATURES
    assert np.isfinite(amounts_of(features)).all()
