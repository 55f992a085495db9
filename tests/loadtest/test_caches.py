import asyncio
import json
import os
import random
import re

import httpx
import pytest

from cardlb import InputError
from cardlb_loadtest.caches import Caches
from cardlb_loadtest.client import Client
from cardlb_simulator.traces.recorded import Request

A_SECOND_EACH = 1000  # as --prefill, so that the seconds count the characters


def start(caches, **fields):
    return caches.start(json.dumps(fields).encode())


def timing_ms(reply):
    return {name: float(ms) for name, ms in re.findall(r"(\w+);dur=([\d.]+)", reply.headers["Server-Timing"])}


@pytest.mark.parametrize(
    ("keeps", "models", "swaps"), [(None, "aabab", "10111"), (2, "abbbacab", "11000101")]
)
def test_a_worker_keeps_the_last_different_models_that_it_ran(keeps, models, swaps):
    caches = Caches(swap_s=3, keeps=keeps)
    assert [start(caches, model=model) for model in models] == [3 * int(swap) for swap in swaps]


@pytest.mark.parametrize(("keeps", "kept"), [(None, 8), (1, 1), (3, 3)])
def test_a_prompt_pays_for_what_it_shares_with_none_of_the_last(keeps, kept):
    caches, chance = Caches(prefill_s=A_SECOND_EACH, keeps=keeps), random.Random(1)
    prompts = ["".join(chance.choices("aé", k=chance.randint(1, 9))) for _ in range(500)]
    for number, prompt in enumerate(prompts):
        shared = [len(os.path.commonprefix([prompt, other])) for other in prompts[:number][-kept:]]  # noqa: RUF071
        assert start(caches, prompt=prompt) == len(prompt) - max(shared, default=0)


def test_a_chat_pays_for_its_new_messages_however_its_json_is_written():
    caches = Caches(prefill_s=A_SECOND_EACH)
    assert start(caches, messages=[{"role": "user", "content": "Why?"}]) == len("user: Why?\n")
    parts = [{"type": "text", "text": "Wh"}, {"type": "image_url"}, {"type": "text", "text": "y?"}]
    messages = [{"content": parts, "role": "user"}, {"role": "assistant", "content": "So."}]
    assert start(caches, max_tokens=5, messages=messages) == len("assistant: So.\n")


@pytest.mark.parametrize(
    "body",
    [b"", b"\xff{", b"[1]", b'{"model": 1, "prompt": [], "messages": [2]}', b"[" * 100_000],
    ids=["empty", "binary", "list", "other types", "deep"],
)
def test_a_job_with_no_model_or_prompt_pays_nothing_and_displaces_nothing(body):
    caches = Caches(swap_s=10, prefill_s=A_SECOND_EACH, keeps=1)
    assert start(caches, model="a", prompt="abc") == 13
    assert caches.start(body) == 0
    assert start(caches, model="a", prompt="abcd") == 1


def test_a_prompt_that_would_take_hours_is_refused_and_loads_no_model():
    caches = Caches(swap_s=10, prefill_s=A_SECOND_EACH)
    with pytest.raises(InputError, match="lower --prefill"):
        start(caches, model="a", prompt="x" * 3601)
    assert start(caches, model="a") == 10


@pytest.mark.parametrize("flags", ["--swap -1", "--prefill nan", "--swap 1 --keeps 0", "--keeps 2"])
def test_a_bad_flag_is_named(cardlb, flags):
    result = cardlb("worker", *flags.split())
    assert result.returncode == 2
    assert flags.split()[-2] in result.stderr


async def send_in_order(url, jobs):
    """Each job arrives well after the one before, and long before the first ends."""
    async with httpx.AsyncClient(trust_env=False, timeout=30) as client:
        replies = []
        for model, size_s in jobs:
            post = client.post(url, json={"model": model}, headers={"X-True-Size": str(size_s)})
            replies.append(asyncio.create_task(post))
            await asyncio.sleep(0.2)
        return await asyncio.gather(*replies)


@pytest.mark.parametrize("at_once", [1, 2])
async def test_a_waiting_job_finds_the_model_that_is_loaded_when_it_starts(bed, at_once):
    (url,) = bed.start_workers(1, "--swap=0.05", f"--at-once={at_once}")
    bed.wait_ready()
    # All of the last three arrive while "a" is loaded.
    replies = await send_in_order(url, [("a", 1.5)] * at_once + [("b", 0), ("b", 0), ("a", 0)])
    timings = [timing_ms(reply) for reply in replies[at_once:]]
    assert [timing["cold"] for timing in timings] == [50, 0, 50]
    assert all(timing["wait"] > 0 and timing["service"] >= timing["cold"] - 0.01 for timing in timings)


async def test_a_refused_job_loads_no_model(bed):
    (url,) = bed.start_workers(1, "--swap=0.05", "--when-full=429")
    bed.wait_ready()
    assert [reply.status_code for reply in await send_in_order(url, [("a", 1), ("b", 0)])] == [200, 429]
    too_long = httpx.post(url, json={"model": "b", "prompt": "x" * 2**24}, trust_env=False)
    assert (too_long.status_code, "16 MiB" in too_long.text) == (413, True)
    assert timing_ms(httpx.post(url, json={"model": "a"}, trust_env=False))["cold"] == 0


def test_the_generator_reads_the_time_that_a_prompt_spent_cold(bed):
    (url,) = bed.start_workers(1, "--prefill=0.0001")
    bed.wait_ready()
    client, bodies = Client(url), [json.dumps({"prompt": "x" * length}) for length in (200_000, 250_000)]
    replies = [client.send("", Request(b"POST", b"/", b"", body.encode())) for body in bodies]
    client.close()
    assert [reply.cold_s for reply in replies] == pytest.approx([0.02, 0.005])
