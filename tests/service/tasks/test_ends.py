"""What a reply to a poll says of its task, whether the poll is a client's or the proxy's own."""

import asyncio
import gzip
import json

import pytest

from tests.service.tasks.workers import (
    RULE,
    end,
    http,
    let_pass,
    open_tasks,
    poll,
    reload,
    routes,
    start,
    submit,
)

MIB = 2**20
NOT_RUN = {"statuses": [429], "status_attempts": 0}
PADDING = "x" * 300_000


def chunked(body):
    pieces = [body[start : start + 7] for start in range(0, len(body), 7)] + [b""]
    head = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
    return head + b"".join(b"%x\r\n%b\r\n" % (len(piece), piece) for piece in pieces)


FORMS = {  # each gives the body, and the whole reply
    "plain": (lambda text: text, lambda body: http(200, body)),
    "gzip": (
        lambda text: gzip.compress(text, mtime=0),
        lambda body: http(200, body, "Content-Encoding: gzip"),
    ),
    "chunked": (lambda text: text, chunked),
    "large": (lambda text: b'{"log": "%b", %b' % (PADDING.encode(), text[1:]), lambda body: http(200, body)),
    "byte-order mark": (lambda text: b"\xef\xbb\xbf" + text, lambda body: http(200, body)),
}


async def ends_with(rig, worker, reply, asker):
    """Whether a new task leaves the ledger when a poll gets this reply."""
    task = await submit(rig, 1000)
    worker.describe = lambda *_: reply
    before = len(worker.own_polls)
    await (poll(rig, task) if asker == "client" else let_pass(rig, 1000))
    assert len(worker.own_polls) - before == (asker == "proxy")
    ended = not open_tasks(rig)
    worker.ends.clear()
    await poll(rig, task)
    assert not open_tasks(rig)
    return ended


async def test_a_clients_poll_shows_the_end_and_passes_unchanged(rig):
    (worker,) = await start(rig)
    for form, (encode, frame) in FORMS.items():
        task = await submit(rig, 1000)
        for state, query, left in (("running", "", [task]), ("done", "?wait=5&a=b", [])):
            body = encode(json.dumps({"state": state}).encode())
            reply = frame(body)
            worker.describe = lambda *_, reply=reply: reply
            assert ((await poll(rig, task, query=query)).body, open_tasks(rig)) == (body, left), form
    assert worker.own_polls == []
    await rig.assert_ledger_is_zero()


async def test_our_own_poll_shows_the_end(rig):
    (worker,) = await start(rig)
    for form, (encode, frame) in FORMS.items():
        for state in ("running", "done"):
            reply = frame(encode(json.dumps({"state": state}).encode()))
            assert await ends_with(rig, worker, reply, "proxy") == (state == "done"), form


@pytest.mark.parametrize("asker", ["client", "proxy"])
async def test_statuses_and_bodies_under_done(rig, asker):
    (worker,) = await start(rig, retries=NOT_RUN)
    done = {"state": "done"}
    cases = [
        (http(200, {"state": "failed"}), True),
        (http(500, {"state": "failed"}), True),
        (http(404, {"state": "running"}), True),
        (http(200, bytes(MIB + 1)), True),
        (http(200, gzip.compress(bytes(2 * MIB)), "Content-Encoding: gzip"), True),
        (http(500, bytes(MIB + 1)), False),
        (http(200, {"state": "done?"}), False),
        (http(200, {"state": ["done"]}), False),
        (http(200, {"other": done}), False),
        (http(200, [done]), False),
        (http(200, "done"), False),
        (http(200, b"<html>"), False),
        (http(200, b"[" * 100_000), False),
        (http(200, b"broken", "Content-Encoding: gzip"), False),
        (http(200, b"unknown", "Content-Encoding: br"), False),
        (http(500, b"oops"), False),
        (http(304), False),
        *((http(status, done), False) for status in (401, 403, 429)),
    ]
    for reply, ends in cases:
        assert await ends_with(rig, worker, reply, asker) == ends, reply[:80]


@pytest.mark.parametrize("asker", ["client", "proxy"])
async def test_with_no_done_any_status_but_202_ends_it(rig, asker):
    (worker,) = await start(rig, routes=routes({"poll": "/tasks/{id}"}), retries=NOT_RUN)
    for status in (200, 204, 303, 404, 410, 500):
        assert await ends_with(rig, worker, http(status), asker), status
    for status in (202, 304, 401, 403, 429):
        assert not await ends_with(rig, worker, http(status), asker), status


async def test_the_fields_of_done(rig):
    (worker,) = await start(rig)
    cases = [
        ({"a": {"b": "ok*"}}, [{"a": {"b": "okay"}}], [{"a": {"b": "no"}}, {"a": "ok"}, {"b": "ok"}]),
        ({"a.0.b": [1, True]}, [{"a": [{"b": 1}]}, {"a": [{"b": True}]}], [{"a": []}, {"a": [{"b": 10}]}]),
        ({"a": "x", "b": "y"}, [{"a": "x", "b": "y"}], [{"a": "x"}, {"a": "x", "b": "x"}]),
        ({"a": "*"}, [{"a": [0]}, {"a": {"b": 0}}, {"a": 0}], [{"a": []}, {"a": {}}, {"a": None}, {}]),
    ]
    for done, ending, other in cases:
        await reload(rig, routes=routes(RULE | {"done": done}))
        for each in (*ending, *other):
            assert await ends_with(rig, worker, http(200, each), "client") == (each in ending), each


async def test_the_id_may_stand_in_a_name_even_with_a_dot_in_it(rig):
    (worker,) = await start(rig, routes=routes(RULE | {"done": {"{id}.status.completed": True}}))
    task, finished = await submit(rig, 1000, id="a.b"), {"status": {"completed": True}}
    for document, left in (
        ({}, [task]),
        ({"c": finished, "a": {"b": finished}}, [task]),
        ({task: finished}, []),
    ):
        worker.describe = lambda *_, document=document: http(200, document)
        await poll(rig, task)
        assert open_tasks(rig) == left


async def test_other_requests_about_a_task_do_not_end_it(rig):
    await start(rig, routes=routes({"poll": "/tasks/{id}"}))
    task = await submit(rig, 1000)
    assert (await rig.ask("GET", f"/tasks/{task}/result")).status == 404
    assert (await rig.ask("OPTIONS", f"/tasks/{task}")).status == 200
    assert (await rig.ask("GET", f"/tasks/{task}0")).status == 404
    assert open_tasks(rig) == [task]


async def test_an_id_in_the_query(rig):
    polls = {"path": "/api", "affinity": "query:id", "slot": False}
    (worker,) = await start(rig, routes=[*routes({"poll": "/api?do=status&id={id}"}), polls])
    worker.describe = lambda task, done: http(200 if done else 202)
    task = await submit(rig, 1000, id="a b&c")
    await let_pass(rig, 1000)
    assert [each.head.target for each in worker.own_polls] == [b"/api?do=status&id=a%20b%26c"]
    worker.finish()
    await rig.ask("GET", "/api?do=logs&id=a%20b%26c")  # no poll, so its status says nothing
    assert open_tasks(rig) == [task]
    await rig.ask("GET", "/api?id=a+b%26c&pretty=1&do=status")
    assert open_tasks(rig) == []


async def test_two_workers_may_use_one_id(rig):
    workers = await start(rig, 2)
    for _ in workers:
        await submit(rig, 1000, id=1)
    workers[0].finish()
    await let_pass(rig, 1000)
    assert [rig.seen(worker).jobs for worker in workers] == [0, 1]


async def test_an_end_out_of_turn_has_the_task_before_it_asked_about(rig):
    (worker,) = workers = await start(rig)
    _, second = await submit(rig, 1000), await submit(rig, 1000)
    worker.finish()
    await end(rig, workers, second)
    await let_pass(rig, 0.01)
    assert (len(worker.own_polls), open_tasks(rig)) == (1, [])


async def test_a_reply_that_ends_with_its_connection(rig):
    (worker,) = await start(rig)
    await submit(rig, 1000)

    async def old_style(request, writer):
        writer.write(b'HTTP/1.0 200 OK\r\n\r\n{"state": "done"}')
        writer.close()

    worker.backend.reply = old_style
    await let_pass(rig, 1000)
    assert open_tasks(rig) == []


async def test_our_polls_keep_their_connection_when_a_body_follows_its_head(rig):
    (worker,) = await start(rig, routes=routes({"poll": "/tasks/{id}"}), timeouts={"backend_idle": 1e6})
    await submit(rig, 10)
    connections = []

    async def in_two_parts(request, writer):
        connections.append(writer)
        writer.write(http(202, b"running")[:-7])
        await asyncio.sleep(0.01)
        writer.write(b"running")

    worker.backend.reply = in_two_parts
    await let_pass(rig, 100, step=20)
    assert len(connections) > 2 and len(set(connections)) == 1


async def test_where_a_reply_may_have_the_id(rig):
    (worker,) = await start(rig)
    cases = [
        ("header:Location", http(202, b"", "Location: /tasks/a%20b?x=1")),
        ("header:Location", http(303, b"", "Location: http://worker.test/tasks/a%20b")),
        ("header:Task-Id", http(201, b"", "Task-Id: a b")),
        ("json:links.self", http(200, {"links": {"self": "https://worker.test/tasks/a%20b"}})),
        ("json:status_url", http(202, {"status_url": "/tasks/a%20b"})),
        ("json:id", http(202, gzip.compress(b'{"id": "a b"}'), "Content-Encoding: gzip")),
        ("json:id", chunked(b'{"id": "a b", "more": "follows the id"}')),
    ]
    for remember, reply in cases:
        await reload(rig, routes=routes(remember=remember))
        worker.acknowledge = lambda task, reply=reply: reply
        await rig.ask("POST", "/tasks", size=1000, body=b'{"id": "a b"}')
        await let_pass(rig, 1000)
        assert (worker.own_polls.pop().head.target, open_tasks(rig)) == (b"/tasks/a%20b", ["a b"]), reply
        await end(rig, [worker], "a b")
        assert open_tasks(rig) == []
