"""`simulate` on workers that swap models or cache prompts."""

import json
import random

import pytest

MODELS = ["--workers", 4, "--sizes", "exponential:mean=1", "--models", 6, "--trials", 1]


@pytest.fixture
def chats(tmp_path):
    chance, texts, lines = random.Random(1), [""] * 8, []
    for _ in range(500):
        user = chance.randrange(len(texts))
        texts[user] = texts[user] * (chance.random() > 0.15) + chance.randbytes(250).hex()
        body = json.dumps({"engine": f"e{user % 4}", "prompt": texts[user]})
        lines.append(
            json.dumps({"method": "POST", "target": "/", "body": body, "seconds": chance.expovariate(1)})
        )
    (path := tmp_path / "chats.jsonl").write_text("\n".join(lines))
    return ["--workers", 4, "--requests", path, "--trials", 1, "--load", 0.3]


def test_one_worker_in_order_of_arrival_agrees_with_theory(cardlb):
    flags = ["--workers", 1, "--sizes", "exponential:mean=1", "--models", 2, "--swap", 1, "--load", 0.3]
    out = cardlb(
        "simulate", *flags, "--jobs", 20_000, "--trials", 1, "--policy", "least-connections", "--json"
    )[1]
    (result,), (row,) = (document := json.loads(out))["results"], document["warmth"]["rows"]
    swaps = 2 * (2 / 3) * (1 / 3)
    mean, square = 1 + swaps, 2 + 3 * swaps
    assert row["cold_share"] == pytest.approx(swaps / mean, rel=0.03)
    assert result["mean"] == pytest.approx(mean + 0.3 * square / (2 * (1 - 0.3 * mean)), rel=0.05)  # M/G/1


def test_the_gain_is_told_with_warm_and_without(cardlb):
    code, out, err = cardlb("simulate", *MODELS, "--swap", 3, "--jobs", 600)
    assert code == 0 and "balanced, warm" in out and "its value of json:model" in out
    assert "cannot keep up under least-connections; balanced." in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["--prefill", 1], "beginning of its text"), (["--swap", 2, "--swap-by", "json:engine"], "json:engine")],
)
def test_recorded_requests_show_what_would_be_gained(cardlb, chats, flags, words):
    document = json.loads(cardlb("simulate", *chats, *flags, "--json")[1])
    usual, blind, warm = (result["mean"] for result in document["results"])
    assert warm < 0.8 * min(usual, blind) and words in document["warmth"]["found"][0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--swap", 0], "--swap must be"),
        (["--swap", "nan"], "--swap must be"),
        (["--swap", 1, "--keeps", 0], "--keeps must be"),
        (["--swap", 1, "--models", 0], "--models must be"),
        (["--swap", 1, "--jobs", 0], "--jobs must be"),
        (["--keeps", 2], "add --swap or --prefill"),
        (["--swap", 1, "--at-once", 2], "one job at a time"),
        (["--swap", 1, "--noise", 1], "--noise cannot be used"),
        (["--swap", 1, "--prefill", 1], "need --requests FILE"),
    ],
)
def test_a_bad_flag_is_named(cardlb, flags, cause):
    code, _, err = cardlb("simulate", *MODELS, *flags)
    assert code == 2 and cause in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [([], "no request has the field 'json:model'"), (["--swap-by", "engine"], "write json:FIELD")],
)
def test_a_field_that_the_requests_lack_is_named(cardlb, chats, flags, cause):
    code, _, err = cardlb("simulate", *chats, "--swap", 1, *flags)
    assert code == 2 and cause in err
