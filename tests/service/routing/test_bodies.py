"""A request with a body takes another path to the queue than one without, and must fare the same."""

import pytest

from tests.service.forwarding import test_limits
from tests.service.pool import test_pools
from tests.service.rig import Client, until
from tests.service.routing import test_affinity, test_priority, test_routes

CHUNKED = "Transfer-Encoding: chunked"
FULL = {"queued_requests": 2, "request_buffer_bytes": 1000}


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


class TestWithABodyInEachRequest:
    """These tests of other modules run again, and each request that has no body is given one."""

    @pytest.fixture(autouse=True, params=["declared", "chunked"])
    def bodies(self, request, monkeypatch):
        send = Client.send

        def send_with_body(client, method="GET", target="/", *fields, size=None, body=None):
            if body is not None or request.param == "declared":
                return send(client, method, target, *fields, size=size, body=body or b"{}")
            return send(client, method, target, *fields, CHUNKED, size=size).write(chunk(b"{}") + chunk(b""))

        monkeypatch.setattr(Client, "send", send_with_body)

    test_order = staticmethod(test_priority.test_a_higher_class_goes_first_however_large_and_late)
    test_max_wait = staticmethod(test_priority.test_max_wait_guards_the_lower_class)
    test_shedding = staticmethod(test_priority.test_a_full_queue_sheds_the_newest_of_the_lowest_class)
    test_too_large = staticmethod(test_priority.test_a_job_that_could_never_fit_sheds_nobody)
    test_no_slot = staticmethod(test_routes.test_pages_and_preflights_pass_while_every_slot_is_taken)
    test_host = staticmethod(test_routes.test_a_worker_that_accepts_only_its_own_name)
    test_key_sources = staticmethod(test_affinity.test_keys_from_every_source_are_shared_by_a_pools_routes)
    test_cookie = staticmethod(test_affinity.test_the_cookie_is_set_once_and_tells_nothing)
    test_new_key = staticmethod(test_affinity.test_requests_that_wait_with_one_new_key_do_not_part)
    test_drain = staticmethod(test_affinity.test_a_drained_backend_is_still_asked_about_its_tasks)
    test_death = staticmethod(test_affinity.test_polls_move_at_once_when_their_backend_has_died_in_a_job)
    test_leaving = staticmethod(test_affinity.test_a_new_key_whose_client_leaves_is_forgotten)
    test_pools_overload = staticmethod(test_pools.test_one_pools_overload_is_its_own)
    test_overload = staticmethod(test_limits.test_overload_is_shed_with_503)
    test_no_backend = staticmethod(test_limits.test_no_backend_gives_503)


async def start_full(rig, target):
    backend = await test_priority.start_busy(rig, limits=FULL)
    return backend, [await rig.submit("GET", f"{target}{number}", size=1) for number in (1, 2)]


@pytest.mark.parametrize("framing", ["Content-Length: 2", CHUNKED])
async def test_a_lower_upload_is_refused_before_its_body_and_sheds_nobody(rig, framing):
    backend, waiting = await start_full(rig, "/batch")
    reply = await rig.ask("POST", "/batch3", framing, "Expect: 100-continue")
    assert (reply.refusal, reply.early) == ((503, "queue_full"), [])
    assert await test_priority.order_of(backend, waiting) == ["/batch1", "/batch2"]


@pytest.mark.parametrize("target", ["/plain", "/chat"])
@pytest.mark.parametrize(
    ("framing", "start"),
    [("Content-Length: 2", b"{"), (CHUNKED, chunk(b"{")), (CHUNKED, chunk(bytes(2000)))],
    ids=["declared", "chunked", "streaming"],
)
async def test_a_higher_upload_that_never_arrives_sheds_nobody(rig, target, framing, start):
    backend, waiting = await start_full(rig, "/batch")
    upload = (await rig.connect()).send("POST", target, framing).write(start)
    await until(lambda: any(each.upload and each.upload.received for each in rig.proxy.exchanges))
    upload.writer.close()
    backend.gate.set()
    assert [(await client.reply()).status for client in waiting] == [200, 200]
    await rig.assert_ledger_is_zero()


async def test_a_higher_upload_sheds_a_job_when_its_last_byte_comes(rig):
    backend, (older, newer) = await start_full(rig, "/plain")
    upload = (await rig.connect()).send("POST", "/chat", "Content-Length: 2", "Expect: 100-continue")
    assert b" 100 " in await upload.read(b"\r\n\r\n")
    assert rig.outstanding() == 3
    upload.write(b"{}")
    assert (await newer.reply()).refusal == (503, "queue_full")
    assert await test_priority.order_of(backend, [older, upload]) == ["/chat", "/plain1"]


async def test_higher_uploads_that_stream_wait_beside_a_full_queue_within_a_limit(rig):
    backend, (older, newer) = await start_full(rig, "/plain")
    uploads = [(await rig.connect()).send("POST", "/chat", CHUNKED, size=1) for _ in range(3)]
    for outstanding, upload in zip((4, 5, 5), uploads, strict=True):
        upload.write(chunk(bytes(2000)))
        await until(lambda count=outstanding: rig.outstanding() == count)
    assert (await uploads.pop().reply()).refusal == (503, "queue_full")
    whole = (await rig.connect()).send("GET", "/chat", size=1)
    assert (await newer.reply()).status == 503
    clients = [older, whole, *(upload.write(chunk(b"")) for upload in uploads)]
    assert await test_priority.order_of(backend, clients) == ["/chat"] * 3 + ["/plain1"]
    await rig.assert_ledger_is_zero()
    assert not rig.proxy.pool.admission.extra


@pytest.mark.parametrize("path", ["/Cheap", "/cheap/"])
async def test_a_later_json_route_does_not_give_a_cheap_post_a_slot(rig, path):
    routes = [{"path": path, "slot": False}, {"json": {"model": "a"}}]
    await rig.start(await rig.backend(), routes=routes)
    assert (await rig.ask("POST", path, body=b"{}")).status == 200
    assert (await rig.state())["learning"]["jobs"] == 0
