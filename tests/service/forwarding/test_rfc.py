"""What RFC 9110 and RFC 9112 ask of an intermediary."""

import time
from email.utils import parsedate_to_datetime

import pytest

from tests.service.rig import OK


@pytest.mark.parametrize("line", [b"2; a=b", b"2 ;a = b; c", b'2;a="b;\\"c"', b"2 ", b"0" * 20 + b"2"])
async def test_every_form_of_a_chunk_size_line_is_served(rig, line):
    chunks = b"Transfer-Encoding: chunked\r\n\r\n%b\r\nok\r\n0 ; last\r\n\r\n" % line
    backend = await rig.backend(b"HTTP/1.1 200 OK\r\n" + chunks)
    await rig.start(backend)
    reply = await (await rig.connect()).write(b"POST / HTTP/1.1\r\nHost: a\r\n" + chunks).reply()
    assert (reply.status, reply.body, backend.requests[0].body) == (200, b"ok", b"ok")


@pytest.mark.parametrize(
    "head",
    [
        b"GET / HTTP/1.1",
        b"GET http://a/ HTTP/1.1",
        *(
            b"GET / HTTP/1.1\r\nHost: " + host
            for host in (b"", b"a b", b"a/b", b"u@a", b"a:x", b"[::1", b"\xe9")
        ),
        b"GET / HTTP/1.0\r\nHost: a\r\nHost: a",
        *(
            b"GET %b HTTP/1.1\r\nHost: a" % url
            for url in (b"a", b"*", b"ftp://a/", b"http://u@a/", b"http:///")
        ),
    ],
)
async def test_a_request_with_no_clear_host_or_target_is_refused(rig, head):
    backend = await rig.backend()
    await rig.start(backend)
    reply = await (await rig.connect()).write(head + b"\r\n\r\n").reply()
    assert (reply.status, backend.requests) == (400, [])


@pytest.mark.parametrize(
    ("head", "target", "host"),
    [
        (b"GET http://real:81/a/%2F?b HTTP/1.1\r\nHost: other", b"/a/%2F?b", "real:81"),
        (b"GET HTTPS://[::1]?b HTTP/1.1\r\nHost: other\r\nConnection: host", b"/?b", "[::1]"),
        (b"GET http://real HTTP/1.0", b"/", "real"),
        (b"OPTIONS http://real HTTP/1.1\r\nHost: real", b"*", "real"),
        (b"GET / HTTP/1.1\r\nHost: \tmy_pool.example.:80 ", b"/", "my_pool.example.:80"),
    ],
)
async def test_the_host_is_the_urls_authority_or_else_the_field(rig, head, target, host):
    backend = await rig.backend()
    await rig.start(backend)
    assert (await (await rig.connect()).write(head + b"\r\n\r\n").reply()).status == 200
    (seen,) = backend.requests
    assert (seen.head.target, seen.all("Host"), seen.all("X-Forwarded-Host")) == (target, [host], [host])


@pytest.mark.parametrize(
    ("status", "name", "kept"),
    [(426, "Upgrade", ["a/1"]), (407, "Proxy-Authenticate", ["a/1"]), (200, "Upgrade", [])],
)
async def test_a_hop_by_hop_field_stays_where_the_status_needs_it(rig, status, name, kept):
    raw = f"HTTP/1.1 {status} \r\n{name}: a/1\r\nConnection: upgrade\r\nContent-Length: 0\r\n\r\n"
    await rig.start(await rig.backend(raw.encode()))
    reply = await rig.ask()
    assert (reply.all(name), reply.all("Connection")) == (kept, ["Upgrade"] if status == 426 else [])


async def test_a_reply_without_a_date_gets_one(rig):
    await rig.start(await rig.backend(OK))
    before = time.time()
    (date,) = (await rig.ask()).all("Date")
    assert int(before) <= parsedate_to_datetime(date).timestamp() <= time.time()
