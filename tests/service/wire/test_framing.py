"""Properties of the framing code, with h11 as the judge."""

import itertools
import string
from unittest.mock import patch

import h11
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cardlb_service.wire.bodies import ChunkedBody, FixedBody, as_chunks
from cardlb_service.wire.heads import HeadReader, RequestHead
from cardlb_service.wire.refusal import Refusal
from cardlb_service.wire.replies import ReplyReader
from cardlb_service.wire.reply_writer import ReplyWriter, as_hints
from cardlb_service.wire.requests import Origin

LIMIT = 4096
GET = RequestHead(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)

words = st.text(string.ascii_letters + string.digits + "-._~!", min_size=1, max_size=8).map(str.encode)
values = st.lists(words | st.sampled_from([b"\xff", b",", b":", b'"']), max_size=3).map(b" ".join)
fields = st.lists(st.tuples(words.map(b"Y-".__add__), values), max_size=3)
tricky = st.sampled_from(
    [b"\r\n", b"\r\n\r\n", b"0\r\n\r\n", b"\n", b"\r", b" ", b"\t", b"\0", b":", b";", b"f"]
)
pieces = st.lists(st.binary(min_size=1, max_size=20) | tricky, max_size=5)
cuts = st.lists(st.integers(0, 300), max_size=6)
edits = st.lists(
    st.tuples(st.integers(0, 300), st.integers(0, 2), tricky | st.binary(max_size=2)), min_size=1, max_size=3
)


@st.composite
def messages(draw, first_line):
    """A message's bytes, and the fields, body and trailers that they hold."""
    head, chunks, trailers = draw(fields), draw(pieces), []
    body = b"".join(chunks)
    if draw(st.booleans()):
        trailers, extension = (
            draw(fields),
            draw(st.sampled_from([b"", b";a=b", b"; a = b ;c", b' ;a="\\";"', b" "])),
        )
        framed = b"".join(b"%X%b\r\n%b\r\n" % (len(chunk), extension, chunk) for chunk in chunks)
        rest = b"Transfer-Encoding: chunked\r\n\r\n%b0\r\n%b\r\n" % (framed, lines(trailers))
    else:
        rest = b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
    return first_line + lines(head) + rest, (head, body, trailers)


requests = messages(b"POST /a?b HTTP/1.1\r\nHost: a\r\n")
replies = messages(b"HTTP/1.1 200 OK\r\n")


def lines(pairs):
    return b"".join(b"%b: %b\r\n" % pair for pair in pairs)


def splits(data, at):
    bounds = [0, *sorted(at), len(data)]
    some = [data[start:end] for start, end in itertools.pairwise(bounds)]
    return [data], [bytes([byte]) for byte in data], [piece for piece in some if piece]


def mutate(data, changes):
    for at, removed, added in changes:
        at %= len(data)
        data = data[:at] + added + data[at + removed :]
    return data


def forward(stream):
    """The bytes for the backend and those after the request, or None if it is unfinished."""
    heads, body, out, stream = HeadReader(LIMIT), None, b"", iter(stream)
    for data in stream:
        if body is None:
            raw, data = heads.feed(data)
            if raw is None:
                continue
            head = RequestHead(raw)
            out = Origin("127.0.0.1", "http", False).forward(head, b"backend")
            body = ChunkedBody(LIMIT) if head.chunked else FixedBody(head.length or 0)
        payload, rest = body.feed(data)
        out += as_chunks(payload, body.end) if head.chunked else payload
        if body.end:
            return out, rest + b"".join(stream)
    return None


class Relay:
    """A reader and a writer, joined as an exchange joins its edges."""

    def __init__(self, request, added, limit, may_keep=True):
        self._reader = ReplyReader(request, limit)
        self._writer = ReplyWriter(request, may_keep and request.keep_alive)
        self._added, self.status = added, 0

    def feed(self, data):
        head, payload, end = self._reader.feed(data)
        hints, self._reader.hints = self._reader.hints, []
        out = as_hints(hints) + self._writer.write(head, payload, end, self._added)
        self.status, self.done = head.status if head else self.status, end is not None
        self.keep_client, self.keep_backend = self._writer.keep_alive, self._reader.keep_alive
        return out


def relay(stream):
    state, out = Relay(GET, b"", LIMIT), b""
    for data in stream:
        out += state.feed(data)
        if state.done:
            return out, state.keep_backend
    return None


def judge(role, data):
    """What h11 finds in exactly one whole message."""
    parser = h11.Connection(role)
    if role is h11.CLIENT:
        parser.send(h11.Request(method="GET", target="/", headers=[("Host", "a")]))
    parser.receive_data(data)
    events = []
    while not events or not isinstance(events[-1], h11.EndOfMessage):
        events.append(parser.next_event())
        assert events[-1] is not h11.NEED_DATA
    assert parser.trailing_data[0] == b""
    head = [pair for pair in events[0].headers.raw_items() if pair[0].startswith(b"Y-")]
    body = b"".join(event.data for event in events if isinstance(event, h11.Data))
    return head, body, events[-1].headers.raw_items()


@seeded
@given(requests, cuts, pieces.map(b"".join))
def test_a_request_survives_any_split_and_leaves_what_follows(message, at, after):
    for stream in splits(message[0] + after, at):
        out, rest = forward(stream)
        assert (judge(h11.SERVER, out), rest) == (message[1], after)


@seeded
@given(replies, cuts, pieces.map(b"".join))
def test_a_reply_survives_any_split_and_what_follows_is_dropped(message, at, after):
    for stream in splits(message[0] + after, at):
        assert judge(h11.CLIENT, relay(stream)[0]) == message[1]
    assert relay([message[0] + after])[1] == (not after)


@settings(seeded, max_examples=300)
@given(requests, edits, cuts)
def test_a_mutated_request_is_refused_or_forwarded_as_one_whole_message(message, changes, at):
    readings = []
    for stream in splits(mutate(message[0], changes), at):
        try:
            result = forward(stream)
        except Refusal:
            result = None
        # h11 takes only ASCII targets, which says nothing about framing.
        readings.append(
            result
            and (judge(h11.SERVER, b"POST / HTTP/1.1\r\n" + result[0].partition(b"\r\n")[2]), result[1])
        )
    assert readings[0] == readings[1] == readings[2]


@settings(seeded, max_examples=300)
@given(replies, edits, cuts)
def test_a_mutated_reply_is_refused_or_relayed_as_one_whole_message(message, changes, at):
    for stream in splits(mutate(message[0], changes), at):
        try:
            result = relay(stream)
        except Refusal:
            continue
        if result is not None:
            judge(h11.CLIENT, result[0])


CHUNKED = b"Transfer-Encoding: chunked\r\n"


@pytest.mark.parametrize(
    "rest",
    [
        *(
            b"Content-Length: %b\r\n\r\n" % n
            for n in (b"+1", b"-1", b"0x1", b"1_0", b"1, 1", b"1 1", b"", b"9" * 30)
        ),
        *(b"Transfer-Encoding: %b\r\n\r\n" % c for c in (b"", b"identity", b"gzip, chunked", b"\x0bchunked")),
        *(
            CHUNKED + b"\r\n" + c
            for c in (b"1\na\r\n", b"1\r\nab\r\n", b"-1\r\n", b"0x1\r\n", b"1;\na\r\n", b"f" * 17)
        ),
        *(
            CHUNKED + b"\r\n" + c
            for c in (b" 1\r\n", b"1 1\r\n", b'1;a="\r\n', b"1;a\rb\r\n", b"0\r\n A: b\r\n")
        ),
        b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n",
        b"Content-Length: 1\r\n" + CHUNKED + b"\r\n",
        CHUNKED + b"Content-Length: 1\r\n\r\n",
        CHUNKED + CHUNKED + b"\r\n",
        b"Content-Length : 1\r\n\r\n",
        b" Content-Length: 1\r\n\r\n",
        b"A: b\r\n Content-Length: 1\r\n\r\n",
        b"A: b\nContent-Length: 1\r\n\r\n",
        b"A: b\rContent-Length: 1\r\n\r\n",
        b"A: b\r\n\nGET / HTTP/1.1\r\n\r\n",
        b"A:\nContent-Length: 1\r\n\r\n",
    ],
)
def test_ambiguous_framing_is_refused(rest):
    for read, first_line in ((forward, b"POST / HTTP/1.1\r\nHost: a\r\n"), (relay, b"HTTP/1.1 200 OK\r\n")):
        for stream in splits(first_line + rest, [20]):
            with pytest.raises(Refusal):
                read(stream)


def test_a_trailer_cannot_restate_the_sender():
    trailers = b"Host: b\r\nForwarded: for=b\r\nX-Forwarded-For: b\r\nHosted-By: c\r\n\r\n"
    out, _ = forward([b"POST / HTTP/1.1\r\nHost: a\r\n" + CHUNKED + b"\r\n0\r\n" + trailers])
    assert judge(h11.SERVER, out)[2] == [(b"Hosted-By", b"c")]


usual_lines = st.permutations(
    [b"Server: a", b"Date: today", b"Content-Length: 2", b"Connection: keep-alive\r\nKeep-Alive: timeout=5"]
)
ODD_LINES = [
    *(
        b"connection: %b" % words
        for words in (b"close", b"CLOSE", b"Keep-Alive", b"server", b"close, te", b"")
    ),
    *(b"content-length:%b" % number for number in (b" 2", b"2", b" 2 ", b" 02", b" 0", b" 3", b"")),
    *(b"%b: chunked" % name for name in (b"Transfer-Encoding", b"TE", b"Upgrade", b"X-Cardlb-Backend")),
    *(
        b"%b: a" % name
        for name in (b"Close", b"DATE", b"Keep-Alive", b"Dated", b"Connections", b"A b", b" A")
    ),
]
STATUSES = [b"1.1 200 OK", b"1.1 200", b"1.1 200 ", b"1.0 200 OK", b"1.1 103 Hints", b"1.1 500 Error"]
STATUSES += [b"1.1 %d Special" % status for status in (204, 304, 407, 426)]
ASKED = [
    b"GET / HTTP/1.1\r\nHost: a",
    b"HEAD / HTTP/1.1\r\nHost: a",
    b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close",
    b"GET / HTTP/1.0\r\nConnection: keep-alive",
]


def assert_same_whole_or_split(reply, asked=ASKED[0], may_keep=True, limit=LIMIT):
    """Only a head that arrives in one piece may be passed on without being taken apart."""
    readings = []
    for stream in ([reply], [reply[:1], reply[1:]]):
        state = Relay(RequestHead(asked + b"\r\n\r\n"), b"Added: 1\r\n", limit, may_keep)
        try:
            out = b"".join(map(state.feed, stream))
            readings.append((out, state.status, state.done, state.keep_client, state.keep_backend))
        except Refusal as refusal:
            readings.append(refusal.detail)
    assert readings[0] == readings[1]


@settings(seeded, max_examples=30)
@given(usual_lines, st.integers(2, 4), st.integers(0, 4))
def test_an_ordinary_head_is_relayed_as_any_other_is(usual, kept, place):
    def reply(status, *odd):
        return b"\r\n".join([b"HTTP/" + status, *usual[:kept][:place], *odd, *usual[place:kept], b"", b"ok"])

    with patch("cardlb_service.wire.reply_writer.date_field", lambda: b"Date: now\r\n"):
        for odd in (*zip(ODD_LINES), *itertools.product(ODD_LINES[:3], ODD_LINES)):
            assert_same_whole_or_split(reply(STATUSES[0], *odd))
        for status, asked, may_keep in itertools.product(STATUSES, ASKED, (True, False)):
            assert_same_whole_or_split(reply(status), asked, may_keep)
        for spare in (-1, 0):
            assert_same_whole_or_split(reply(STATUSES[0]), limit=len(reply(STATUSES[0])) - len(b"ok") + spare)


@pytest.mark.parametrize(
    "hop", [b"", b"connection: close\r\n", b"Connection: keep-alive\r\nKeep-Alive: timeout=5\r\n"]
)
def test_the_head_of_a_common_server_is_not_taken_apart(hop):
    kept = b"HTTP/1.1 200 OK\r\ndate: today\r\nServer: a\r\n%bContent-Length: 2\r\n\r\nok"
    with patch("cardlb_service.wire.replies.ReplyHead", side_effect=AssertionError):
        assert relay([kept % hop]) == (kept % b"", b"close" not in hop)
