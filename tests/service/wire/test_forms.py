"""The form scanners, against what the standard library and urllib3 write and read."""

import random
from urllib.parse import parse_qsl, urlencode

import pytest
from urllib3 import encode_multipart_formdata

from cardlb_service.wire import forms
from cardlb_service.wire.refusal import Refusal

NAMES = ["model", "Model", "a b", "a+b", "include[]", "größe", "x&y=", "100%"]
PARTS = b"multipart/form-data; boundary=b"
MODEL = b'--b\r\nContent-Disposition: form-data; name="model"\r\n\r\nlarge\r\n'
OTHER = MODEL.replace(b"model", b"other")


def scan(content_type, body, names=("model",), size=1000):
    scanner = forms.scanner_for(content_type, frozenset(names))
    for at in range(0, len(body), size):
        if scanner.missing:
            scanner.feed(body[at : at + size])
    if scanner.missing:
        scanner.finish()
    return scanner.fields


@pytest.mark.parametrize("seed", range(40))
def test_the_first_of_each_name_is_found_however_the_body_is_cut(seed):
    rng = random.Random(seed)
    words = ["", "large", "&model=x", "\r\n--", "é +%41", 'name="model"\r\n\r\n']
    pairs = [(rng.choice(NAMES), "".join(rng.choices(words, k=3))) for _ in range(6)]
    names = rng.sample(NAMES, 3)
    expected = {name: value.encode() for name, value in reversed(pairs) if name in names}
    with_file = [*pairs]
    with_file.insert(rng.randrange(7), (names[0], ("a.wav", rng.randbytes(500))))
    body, content_type = encode_multipart_formdata(with_file, boundary=f"edge{seed}")
    for size in (1, 2, 7, 64, 10_000):
        assert scan(forms.URLENCODED, urlencode(pairs).encode(), names, size) == expected
        assert scan(content_type.encode(), body, names, size) == expected


@pytest.mark.parametrize(
    "text", ["%6Dode%6c=a", "model", "model=", "xmodel=a&model=b=c", "&&model=%zz&", "a=model"]
)
def test_odd_pairs_are_read_as_the_standard_library_does(text):
    expected = {name: value.encode() for name, value in parse_qsl(text, True) if name == "model"}
    assert scan(forms.URLENCODED, text.encode()) == expected


@pytest.mark.parametrize("size", [100, 10**6])
def test_a_value_that_is_too_long_counts_as_missing(size):
    most = forms.LONGEST_VALUE_BYTES
    for length, expected in ((most, b"/" * most), (most + 1, None), (20 * most, None)):
        pairs = [("before", "/" * 50_000), ("model", "/" * length), ("model", "second")]
        body, content_type = encode_multipart_formdata(pairs)
        assert scan(forms.URLENCODED, urlencode(pairs).encode(), size=size) == {"model": expected}
        assert scan(content_type.encode(), body, size=size) == {"model": expected}


def test_other_clients_ways():
    body = (
        b"a preamble\r\n"
        b'--b c\r\ncontent-disposition: form-data; name=file; filename="\xe9.wav"\r\n\r\nRIFF\r\n'
        b"--b c\r\nContent-Type: text/plain; charset=utf-8\r\nContent-Disposition: form-data; name=model\r\n"
        b"\r\nlarge\r\n--b c--"
    )
    assert scan(b'Multipart/Form-Data; charset=utf-8; Boundary="b c"', body) == {"model": b"large"}
    assert scan(PARTS, b"--b--\r\n") == {}


@pytest.mark.parametrize(
    ("content_type", "body", "status", "words"),
    [
        (b"multipart/form-data", MODEL, 400, "names no boundary"),
        (PARTS + b"x", b"--other\r\n", 400, "no part with the boundary"),
        (PARTS, MODEL, 400, "cannot"),
        (PARTS, b"--b\r\nno header\r\n\r\n\r\n" + MODEL + b"--b--", 400, "cannot"),
        (PARTS, OTHER.replace(b"other", b"o" * 5000) + MODEL + b"--b--", 400, "cannot"),
        (PARTS, OTHER * forms.MOST_PARTS + MODEL + b"--b--", 413, "2000 parts"),
    ],
    ids=range(6),
)
def test_a_form_that_cannot_be_read_is_refused(content_type, body, status, words):
    with pytest.raises(Refusal, match=words) as refused:
        scan(content_type, body)
    assert refused.value.status == status


def test_what_follows_the_fields_is_for_the_backend_to_judge():
    for rest in (OTHER * 3000, b"--b\r\nno header\r\n\r\n"):
        assert scan(PARTS, MODEL + rest, size=10**6) == {"model": b"large"}
