"""Chats through a real `cardlb serve` to two real llama.cpp servers, which close after every stream."""

import json
import random
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import httpx

from cardlb_loadtest.testbed import Testbed, local_url
from tests.interop import llama

CHATS, CLIENTS = 500, 6


def text_and_ending(reply, streamed):
    if not streamed:
        (choice,) = reply.json()["choices"]
        return choice["message"]["content"], choice["finish_reason"]
    *events, last = re.findall(r"^data: (.*)$", reply.text, re.MULTILINE)
    assert last == "[DONE]"
    choices = [json.loads(event)["choices"][0] for event in events]
    return "".join(choice["delta"].get("content") or "" for choice in choices), choices[-1]["finish_reason"]


def test_every_chat_comes_back_whole_and_runs_once():
    draw = random.Random(1)
    chats = [
        {
            "messages": [{"role": "user", "content": f"Chat {number}: {'why? ' * draw.randrange(10)}"}],
            "max_tokens": int(2 ** draw.uniform(1, 6)),
            "stream": draw.random() < 0.6,
            "temperature": 0,
            "ignore_eos": True,
        }
        for number in range(CHATS)
    ]
    with Testbed() as bed, httpx.Client(trust_env=False, timeout=60) as client:
        llama.write_model(model := bed.folder / "tiny.gguf")
        ports = [bed.free_port(), bed.free_port()]
        for port in ports:
            command = [sys.executable, llama.__file__, str(model), str(port)]
            bed.start_server("llama.cpp", command, f"{local_url(port)}/health")
        bed.wait_ready()
        proxy = bed.start_cardlb([local_url(port) for port in ports])
        bed.wait_ready()

        def send(chat):
            reply = client.post(f"{proxy.url}/v1/chat/completions", json=chat)
            assert reply.status_code == 200, reply.text
            text, ending = text_and_ending(reply, chat["stream"])
            assert (len(text), ending) == (chat["max_tokens"], "length")
            return client.get(f"{proxy.admin_url}/v1/state").json()["waiting"]

        with ThreadPoolExecutor(CLIENTS) as threads:
            waiting = list(threads.map(send, chats))
        metrics = [client.get(f"{local_url(port)}/metrics").text for port in ports]
    made = [int(re.search(r"^llamacpp:tokens_predicted_total (\d+)", text, re.M)[1]) for text in metrics]
    assert (sum(made), min(made) > 0) == (sum(chat["max_tokens"] for chat in chats), True)
    assert sum(count > 0 for count in waiting) > CHATS / 2
