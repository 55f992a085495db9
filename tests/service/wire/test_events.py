"""A worker's reply as it continues a stream that has begun, however its bytes are cut."""

import gzip
import json
import random
import zlib

import pytest

from cardlb_service.wire.codings import zstd
from cardlb_service.wire.events import Continuation, EventStream
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import ReplyReader

EVENTS = b'data: {"a": 1}\n\n: note\nevent: b\r\ndata: 2\r\ndata: 3\r\n\r\nid: 4\rdata: 5\r\rdata: [DONE]\n\n'
SSE = b"Content-Type: text/event-stream; charset=utf-8\r\n"
BROKEN = Refusal(502, "backend_closed", "it broke")


class EventRelay:
    """A reader and a continuation, joined as a heartbeat joins them."""

    def __init__(self, stream):
        self._stream, self._reply = stream, None
        self._reader = ReplyReader(RequestHead(b"GET / HTTP/1.0\r\n\r\n"), 4096)

    def feed(self, data):
        head, payload, end = self._reader.feed(data)
        if head:
            self._reply = Continuation(self._stream, head.parsed())
        self.done = end is not None
        return self._reply.feed(payload, self.done) if self._reply else b""


def begun():
    stream = EventStream()
    return stream, EventRelay(stream)


def relayed(status, fields, body, seed=0):
    data = b"HTTP/1.1 103 Hint\r\n\r\nHTTP/1.1 %d X\r\n%bContent-Length: %d\r\n\r\n%b" % (
        status,
        fields,
        len(body),
        body,
    )
    _, relay = begun()
    out, draw = b"", random.Random(seed)
    while data:
        count = draw.choice([1, 1, 2, 7, 50, len(data) // 2 + 1])
        out, data = out + relay.feed(data[:count]), data[count:]
    assert relay.done
    return out


def error_in(out):
    assert out.count(b"event: error\n") == 1 and out.endswith(b"\n\n")
    return json.loads(out.rpartition(b"event: error\ndata: ")[2])["error"]


@pytest.mark.parametrize(
    ("fields", "body"),
    [
        (SSE, EVENTS),
        (b"", EVENTS),
        (b"Content-Type: text/plain\r\n", b"\xef\xbb\xbf" + EVENTS),
        (SSE + b"Content-Encoding: gzip\r\n", gzip.compress(EVENTS[:9]) + gzip.compress(EVENTS[9:])),
        (SSE + b"Content-Encoding: deflate\r\n", zlib.compress(EVENTS)),
        (SSE + b"Content-Encoding: deflate\r\n", zlib.compress(EVENTS, wbits=-15)),
        (SSE + b"Content-Encoding: zstd\r\n", zstd.compress(EVENTS)),
    ],
    ids=range(7),
)
def test_events_come_out_as_the_worker_wrote_them(fields, body):
    assert {relayed(200, fields, body, seed) for seed in range(50)} == {EVENTS}


def test_an_error_never_follows_half_an_event():
    ends = set()
    for cut in range(len(EVENTS)):
        stream, _ = begun()
        sent = b"".join(stream.events(EVENTS[at : at + 1]) for at in range(cut))
        last = stream.refusal(BROKEN) + stream.end()
        assert EVENTS.startswith(sent) and last.startswith(b"event: error\n")
        ends.add(sent.rstrip()[-4:])
    assert ends == {b"", b": 1}", b"note", b"a: 3", b"a: 5"}


def test_a_long_event_is_not_held_and_is_closed_before_an_error():
    stream, _ = begun()
    long = b"data: " + b":" * 200_000
    sent = stream.events(long[:100_000]) + stream.events(long[100_000:])
    assert sent == long[:-1]
    assert sent + stream.events(b"\n") + stream.events(b"\ndata: half") == long + b"\n\n"
    stream.events(long)
    assert stream.refusal(BROKEN).startswith(b"\n\nevent: error\n")


@pytest.mark.parametrize(
    ("fields", "body", "wanted"),
    [
        (
            b"",
            b'{"error": {"message": "no", "type": "auth", "code": 7}}',
            {"message": "no", "type": "auth", "code": 7},
        ),
        (b"", b'{"error": "no model"}', {"message": "no model"}),
        (b"", b'{"detail": "bad"}', {"message": '{"detail": "bad"}'}),
        (b"", b"a\n\ndata: b\xff", {"message": "a\n\ndata: b\ufffd"}),
        (b"", b"x" * 100_000, {"message": "x" * 2000}),
        (b"Retry-After: 9\r\n", b"", {"message": "the backend answered 429", "retry_after": 9}),
        (b"Content-Encoding: gzip\r\n", gzip.compress(b"packed"), {"message": "packed"}),
        (b"Content-Encoding: br\r\n", b"\x01\x02", {"message": "the backend answered 429"}),
    ],
    ids=range(8),
)
def test_a_workers_error_becomes_one_event(fields, body, wanted):
    assert error_in(relayed(429, fields, body)) == {"type": "backend_error", "status": 429} | wanted


@pytest.mark.parametrize("body", [b"", b"da", b'{"done": false}\n{"done": true}\n'])
def test_a_good_reply_that_is_no_stream_is_an_error(body):
    out = relayed(200, b"Content-Type: application/x-ndjson\r\n", body)
    assert out.startswith(b"event: error") and error_in(out)["code"] == "not_an_event_stream"


@pytest.mark.parametrize(
    ("coding", "body", "reason"),
    [
        (b"br", b"abc", "Content-Encoding is 'br'"),
        (b"gzip", b"abc", "broken"),
        (b"gzip", gzip.compress(EVENTS)[:-9], "cut short"),
        (b"zstd", zstd.compress(b":" * 2**25), "passes 16777216 bytes"),
    ],
    ids=range(4),
)
def test_a_stream_that_cannot_be_decoded_is_a_bad_reply(coding, body, reason):
    head = b"HTTP/1.1 200 OK\r\n%bContent-Encoding: %b\r\nContent-Length: %d\r\n\r\n" % (
        SSE,
        coding,
        len(body),
    )
    with pytest.raises(Refusal, match=reason):
        begun()[1].feed(head + body)
