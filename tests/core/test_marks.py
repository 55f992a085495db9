"""What is read from a request for warmth, and the shelves that keep it."""

import json
import os
import random

import pytest

from cardlb.prediction.features import Names
from cardlb.warmth import marks, shelves
from cardlb.warmth.marks import PREFIX, ColdCost, chain_of_text, cold_amount, digests_in_common, source_of
from cardlb.warmth.reading import MOST_FIELDS, MarkReader
from cardlb.warmth.shelf import Shelf
from cardlb.warmth.shelves import Shelves

MODEL = source_of("json:model")
PARTS = {b"content-type": b"multipart/form-data; boundary=cut"}
FORM = {b"content-type": b"application/x-www-form-urlencoded"}


def read(body=b"", *named, target=b"/", headers=None):
    body = body if isinstance(body, bytes) else json.dumps(body).encode()
    return MarkReader(Names(), named).read(target, headers or {}, body)


def text(seed, length):
    return random.Random(seed).randbytes(length // 2).hex()


def part(name, content, file=""):
    return f'--cut\r\nContent-Disposition: form-data; name="{name}"{file}\r\n\r\n{content}\r\n'.encode()


@pytest.mark.parametrize(
    ("name", "request_for"),
    [
        ("json:model", lambda model: {"body": {"prompt": text(1, 900), "model": model}}),
        ("json:model", lambda model: {"body": b'\xef\xbb\xbf\r\n{ "model" : "%b" }' % model.encode()}),
        ("json:graph.4.inputs.file", lambda model: {"body": {"graph": {"4": {"inputs": {"file": model}}}}}),
        ("json:loras", lambda model: {"body": {"loras": [model, "x"]}}),
        ("query:model", lambda model: {"target": f"/run?a=1&model={model}".encode()}),
        ("path:3", lambda model: {"target": f"/v2/models/{model}/infer".encode()}),
        ("form:model", lambda model: {"body": f"a=1&model={model}".encode(), "headers": FORM}),
        (
            "form:model",
            lambda model: {
                "body": part("file", "x", '; filename="a"') + part("model", model),
                "headers": PARTS,
            },
        ),
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_a_model_is_told_from_another_wherever_it_is_named(name, request_for, is_named):
    def mark(model):
        request = request_for(model)
        return read(request.pop("body", b""), *[name][:is_named], **request)[source_of(name)]

    assert mark("small") == mark("small") != mark("large")


def test_a_header_or_a_credential_counts_only_if_it_is_named():
    body, headers = {"api_key": "k", "session": "s", "auth": {"user": "u"}}, {b"x-model": b"a"}
    assert read(body, headers=headers).keys() == {source_of("path:1")}
    named = "header:X-Model", "json:session", "json:auth.user"
    assert read(body, *named, headers=headers).keys() == set(map(source_of, named))
    assert PREFIX not in read({"password": text(1, 500)})


def test_one_name_in_two_places_is_one_source():
    named = "json:model", "form:model"
    assert read({"model": "a b"}, *named) == read(b"model=a+b", *named, headers=FORM) != {}


def test_the_next_turn_begins_with_the_whole_chain_of_the_one_before_whatever_stands_around_it():
    for length in range(200, 400, 2):
        first = [{"role": "user", "content": text(1, length)}]
        second = [*first, {"role": "assistant", "content": text(2, 300)}]
        before = read({"max_tokens": 5, "messages": first})[PREFIX]
        after = read({"max_tokens": 123456, "user": "u", "messages": second, "stream": True})[PREFIX]
        assert after.startswith(before) and len(after) > len(before) > 0


def test_a_system_prompt_beside_the_messages_comes_first():
    one, other = (read({"messages": [text(seed, 5000)], "system": text(0, 2000)})[PREFIX] for seed in (1, 2))
    assert 4900 < cold_amount(PREFIX, one, digests_in_common(one, other)) < 5100


def test_the_cold_amount_is_the_text_past_the_shared_beginning():
    chance = random.Random(1)
    for _ in range(100):
        shared, own = (int(10 ** chance.uniform(1, 5)) for _ in range(2))
        one, other = (chain_of_text(b"a" * shared + letter * own) for letter in (b"b", b"c"))
        cold = cold_amount(PREFIX, one, digests_in_common(one, other))
        assert cold == pytest.approx(own, abs=64 + (shared + own) / 32)


@pytest.mark.parametrize(
    "body",
    [
        b"{",
        b'{"a":' * 100_000,
        b'{"a": "\xff"}',
        b"[1]",
        b"\x00\x01" * 500,
        b'{"model": NaN}',
        b'{"a":1}\n{"a":2}',
    ],
)
def test_a_broken_or_odd_body_gives_what_the_target_has(body):
    assert source_of("query:model") in read(body, target=b"/?model=a")


def test_marks_are_bounded_and_hold_no_text():
    body = {f"field{number}": "value" for number in range(5000)}
    found = read({"prompt": "secret words " * 500_000} | body)
    assert len(found) == MOST_FIELDS + 1 and sum(map(len, found.values())) < 1500
    assert found == marks.from_text(marks.as_text(found)) and b"secret" not in b"".join(found.values())
    assert marks.from_text(marks.as_text({})) == {}


def test_a_shelf_agrees_with_a_search_of_all_that_it_holds():
    chance, shelf = random.Random(1), Shelf()
    for _ in range(2000):
        chain = b"".join(chance.choices([b"aaaa", b"aaab", b"cccc"], k=chance.randint(1, 6)))
        common = [len(os.path.commonprefix([kept, chain])) // 4 for kept in shelf.latest_first]  # noqa: RUF071
        closer = [(place, each) for place, each in enumerate(common) if each > max(common[:place], default=0)]
        assert (shelf.in_common(chain), list(shelf.matches(chain))) == (max(common, default=0), closer)
        shelf.add(chain, 8)
        assert shelf.latest_first[0] == chain and len(set(shelf.latest_first)) == len(shelf.latest_first) <= 8


def test_a_backend_keeps_its_latest_values_and_comes_back_cold():
    held, of = Shelves(), {model: read({"model": model}) for model in "abc"}
    held.follow([ColdCost(MODEL, 5.0, 2)])
    held.keep_only(["x", "y"])
    for model in "abac":
        held.add(of[model], "x")
    assert [held.cold_seconds(of[model], "x") for model in "abc"] == [0, 5, 0]
    assert (list(held.likely_warm(of["a"])), held.cold_seconds(of["a"], "y")) == (["x"], 5)
    held.keep_only(["y"])
    held.keep_only(["x", "y"])
    assert (list(held.likely_warm(of["a"])), held.cold_seconds(of["a"], "x")) == ([], 5)


def test_endless_distinct_values_fill_no_more_than_the_bound(monkeypatch):
    monkeypatch.setattr(shelves, "MOST_CHAINS", 40)
    held, each = Shelves(), [read({"model": number}) for number in range(500)]
    held.follow([ColdCost(MODEL, 1.0, 256)])
    held.keep_only(range(4))
    for number, its in enumerate(each):
        held.add(its, number % 4)
    assert sum(not held.cold_seconds(its, backend) for its in each for backend in range(4)) == 40
