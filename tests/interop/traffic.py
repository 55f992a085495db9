"""Seeded runs of requests, and what must come back for each."""

import hashlib
import random
from dataclasses import dataclass
from typing import NamedTuple

MIB = 1 << 20
# Every body is a slice of this. Servers and clients in other processes get it as a file.
CORPUS = random.Random(0).randbytes(6 * MIB)
PIECE_BYTES = 40_000  # of a streamed body; no multiple of a TLS record, so the boundaries differ
_SMALL_CALLS = 22


class Outcome(NamedTuple):
    status: int
    backend: str | None  # as the proxy names it
    upload_digest: str | None  # as the server reports it
    reply_digest: str
    head_length: str | None  # the Content-Length of a reply to HEAD


def digest(body):
    return hashlib.sha256(body).hexdigest()


@dataclass(frozen=True)
class Call:
    method: str
    start: int  # of both bodies in the corpus: the upload runs on from here, and the reply from the next byte
    upload_bytes: int | None
    chunked: bool
    reply_bytes: int
    framing: str  # of the reply: length, streamed, until-close or no-content

    @property
    def target(self):
        return f"/job?start={self.start + 1}&bytes={self.reply_bytes}&framing={self.framing}"

    @property
    def upload(self):
        return None if self.upload_bytes is None else CORPUS[self.start : self.start + self.upload_bytes]

    def content(self):
        """The upload as Python's clients take it: they send an iterator in chunks."""
        upload = self.upload
        if self.chunked:
            return (upload[at : at + PIECE_BYTES] for at in range(0, len(upload), PIECE_BYTES))
        return upload

    def expected(self, backend):
        is_head = self.method == "HEAD"
        reply = b"" if is_head else CORPUS[self.start + 1 : self.start + 1 + self.reply_bytes]
        return Outcome(
            204 if self.framing == "no-content" else 200,
            backend,
            digest(self.upload or b""),
            digest(reply),
            str(self.reply_bytes) if is_head else None,
        )

    def outcome(self, status, fields, reply_digest):
        return Outcome(
            status,
            fields.get("x-cardlb-backend"),
            fields.get("x-upload-digest"),
            reply_digest,
            fields.get("content-length") if self.method == "HEAD" else None,
        )


def plan(seed, framings, can_chunk=True, largest_upload=3 * MIB):
    """Every run has each edge case, shuffled among small calls of random lengths."""
    draw = random.Random(seed)

    def small():
        return int(2 ** draw.uniform(0, 17))

    def call(method, upload_bytes, reply_bytes, framing=None, chunked=False):
        if upload_bytes is not None:
            upload_bytes = min(upload_bytes, largest_upload)
        start, framing = draw.randrange(MIB), framing or draw.choice(framings)
        return Call(method, start, upload_bytes, chunked and can_chunk, reply_bytes, framing)

    # The proxy buffers 1 MiB of a request, and 4 MiB of a reply.
    large_is_chunked = draw.random() < 0.5
    calls = [
        call("POST", draw.randrange(2 * MIB, 3 * MIB), small(), chunked=large_is_chunked),
        call("PUT", MIB + small(), MIB + small(), chunked=not large_is_chunked),
        call("GET", None, 4 * MIB + small()),
        call("POST", 0, 0, "length"),
        call("POST", 0, 0, "streamed", chunked=True),
        call("HEAD", None, small(), "length"),
        call("DELETE", None, 0, "no-content"),
        call("PUT", small(), 0, "no-content"),
    ]
    for _ in range(_SMALL_CALLS):
        if (method := draw.choice(["GET", "PUT", "POST", "POST"])) == "GET":
            calls.append(call(method, None, small()))
        else:
            calls.append(call(method, small(), small(), chunked=draw.random() < 0.3))
    draw.shuffle(calls)
    return calls
