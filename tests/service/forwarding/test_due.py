"""A request's deadline: where it comes from, how it is passed on, and what the pool hears of its client."""

import math

import pytest

from tests.service.rig import dead_url, reset, until

ENVOY = "x-envoy-expected-rq-timeout-ms"
BUSY = b"HTTP/1.1 429 Busy\r\nContent-Length: 0\r\n\r\n"
BODIES = pytest.mark.parametrize(("method", "body"), [("GET", None), ("POST", b'{"model": "a"}')])


async def stalled(rig, **settings):
    """One worker, which is busy with a job that claims to be short."""
    backend = await rig.backend()
    backend.gate.clear()
    await rig.start(backend, size={"unit": 1}, **settings)
    await rig.submit(size=0.001)
    await until(lambda: backend.requests)
    return backend


def newest(rig):
    return max(rig.proxy.exchanges, key=lambda exchange: exchange.received_at)


@BODIES
async def test_a_job_is_due_by_the_least_of_the_three(rig, method, body):
    route = {"path": "/30", "deadline": 30}
    await stalled(rig, routes=[route | {"json": {"model": "a"}}, route])
    for request, seconds in [
        (["/"], math.inf),
        (["/30"], 30),
        (["/30", "X-Job-Timeout: 40"], 30),
        (["/30", "x-job-timeout: 12.5", f"{ENVOY}: 15000"], 12.5),
        (["/30", "X-Job-Timeout: 2e1", f"{ENVOY}: 15000"], 15),
        (["/", f"{ENVOY}: 0"], math.inf),
        (["/", f"{ENVOY}: soon"], math.inf),
    ]:
        await rig.submit(method, *request, size=0.001, body=body)
        assert newest(rig).ticket.due == pytest.approx(newest(rig).received_at + seconds, abs=1e-6), request


async def test_a_bad_timeout_is_refused_before_the_body(rig):
    backend = await rig.backend()
    await rig.start(backend)
    for value in ("", "0", "-1", "5s", "1,5", "1_0", "nan", "inf", "1\r\nX-Job-Timeout: 2"):
        reply = await rig.ask("POST", "/", f"X-Job-Timeout: {value}", "Content-Length: 9")
        assert reply.refusal == (400, "bad_timeout")
        assert b"number of seconds above 0" in reply.body
    assert not backend.requests


@BODIES
async def test_the_worker_is_told_what_is_left(rig, method, body):
    backend = await stalled(rig)
    client = await rig.submit(method, "/", "X-Job-Timeout: 60", f"{ENVOY}: 90000", size=0.001, body=body)
    other = await rig.submit(method, "/", "X-Job-Timeout: 60", f"{ENVOY}: 0", size=0.001, body=body)
    rig.skip(20)
    backend.gate.set()
    assert [(await each.reply()).status for each in (client, other)] == [200, 200]
    plain, sent, with_none = backend.requests
    assert 35 < float(*sent.all("X-Job-Timeout")) < 40 and 65_000 < int(*sent.all(ENVOY)) < 70_000
    assert (sent.body, with_none.get(ENVOY), plain.get("X-Job-Timeout")) == (body or b"", "0", None)


@pytest.mark.parametrize("policy", ["card", "balanced"])
async def test_a_waiting_job_is_refused_when_it_is_due_and_a_running_one_is_not(rig, policy):
    backend = await rig.backend()
    backend.gate.clear()
    await rig.start(backend, policy=policy, size={"unit": 1}, routes=[{"deadline": 5}])
    running, waiting = [await rig.submit("POST", size=0.001, body=b"{}") for _ in range(2)]
    await until(lambda: backend.requests)
    rig.skip(6)
    assert (await waiting.reply()).refusal == (503, "too_late")
    backend.gate.set()
    assert ((await running.reply()).status, len(backend.requests)) == (200, 1)
    await rig.assert_ledger_is_zero()


@BODIES
async def test_a_job_that_is_shed_as_it_is_submitted_leaves_its_connection_in_order(rig, method, body):
    await stalled(rig)
    client = await rig.connect()
    for _ in range(2):  # pipelined
        client.send(method, "/", "X-Job-Timeout: 0.000001", size=1000, body=body)
    assert [(await client.reply()).refusal for _ in range(2)] == [(503, "too_late")] * 2
    assert rig.outstanding() == 1


@pytest.mark.parametrize(
    ("route", "fields"), [({"deadline": 5}, []), ({"json": {"model": "a"}}, ["X-Job-Timeout: 5"])]
)
async def test_an_upload_is_refused_when_it_is_due(rig, route, fields):
    await rig.start(await rig.backend(), routes=[route])
    client = (await rig.connect()).send("POST", "/", *fields, "Content-Length: 99").write(b"{")
    await until(lambda: rig.proxy.exchanges)
    rig.skip(4)
    assert rig.proxy.exchanges
    rig.skip(2)
    assert (await client.reply()).refusal == (503, "too_late")


async def test_a_request_on_stand_by_is_refused_when_it_is_due(rig):
    await rig.start(dead_url(), routes=[{"slot": False}])
    client = (await rig.connect()).send("GET", "/", "X-Job-Timeout: 5")
    await until(lambda: rig.proxy.pool.standby)
    rig.skip(6)
    assert (await client.reply()).refusal == (503, "too_late")
    assert not rig.proxy.pool.standby


async def test_a_job_that_falls_due_in_a_pause_is_not_sent_again(rig):
    backend = await rig.backend(BUSY)
    await rig.start(backend, retries={"statuses": [429], "status_attempts": 100})
    client = (await rig.connect()).send("POST", "/", "X-Job-Timeout: 50", body=b"{}")
    await until(lambda: backend.requests and not rig.outstanding())
    sent = len(backend.requests)
    rig.skip(51)
    assert ((await client.reply()).refusal, len(backend.requests)) == ((503, "too_late"), sent)
    await rig.assert_ledger_is_zero()


async def test_a_shutdown_answers_each_job_once_though_one_sheds_the_next(rig):
    await stalled(rig)
    clients = [await rig.submit("GET", "/", "X-Job-Timeout: 5", size=0.001) for _ in range(3)]
    rig.clock.offset += 6
    rig.proxy.give_up()
    assert [(await client.reply()).status for client in clients] == [503] * 3


@pytest.fixture
def leavers(rig, monkeypatch):
    def listen():
        patience = rig.proxy.pool.in_time.patience
        heard, tell = [], patience.note

        def note(age, stayed):
            heard.extend([] if stayed else [round(age, -1)])
            tell(age, stayed)

        monkeypatch.setattr(patience, "note", note)
        return heard

    return listen


@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize("leave", [reset, lambda writer: writer.close()], ids=["reset", "close"])
async def test_the_pool_hears_once_of_each_client_that_gave_up_waiting(rig, leavers, cancel, leave):
    backend = await rig.backend()
    backend.gate.clear()
    await rig.start(backend, cancel=cancel)
    heard = leavers()
    running, waiting = [await rig.submit("POST", body=b"{}") for _ in range(2)]
    await until(lambda: backend.requests)
    rig.skip(10)
    leave(waiting.writer)
    await until(lambda: heard)
    rig.skip(10)
    leave(running.writer)
    await until(lambda: all(each.client is None or each.client.may_have_left for each in rig.proxy.exchanges))
    backend.gate.set()
    await rig.assert_ledger_is_zero()
    assert heard == [10, 20]


async def test_the_pool_does_not_hear_of_one_that_left_in_its_upload_or_its_reply(rig, leavers):
    backend = await rig.backend(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nsome")
    await rig.start(backend, cancel=True, limits={"request_buffer_bytes": 2})
    heard, reading = leavers(), await rig.submit()
    await reading.read(b"some")
    uploading = (await rig.connect()).send("POST", "/", "Transfer-Encoding: chunked").write(b"5\r\nhello\r\n")
    await until(lambda: rig.outstanding() == 2)
    reset(uploading.writer)
    reset(reading.writer)
    await rig.assert_ledger_is_zero()
    assert heard == []
