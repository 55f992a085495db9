"""What the Python servers run. It reports the upload's digest, and replies with a slice of the corpus.

A request may also ask for a `fault`, and name a `job` for the file of those that have run.
The servers import this in the folder that holds the corpus. `server.mjs` does the same for Node.
"""

import hashlib
import sys
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl

from fastapi import FastAPI

CORPUS = Path("corpus").read_bytes()
PIECE_BYTES = 50_000


def begin(query):
    asked = dict(parse_qsl(query))  # empty in a health probe
    if "job" in asked:
        with Path("jobs").open("a") as jobs:
            print(asked["job"], file=jobs)
    return asked


def answer(method, asked, upload):
    if asked.get("fault") == "raise":
        raise RuntimeError("the handler fails")
    if asked.get("fault") == "refuse":
        return HTTPStatus.REQUEST_ENTITY_TOO_LARGE, [("Content-Length", "0")], []
    start, framing = int(asked.get("start", 0)), asked.get("framing", "length")
    body = CORPUS[start : start + int(asked.get("bytes", 0))]
    fields = [("X-Upload-Digest", hashlib.sha256(upload).hexdigest())]
    if framing == "no-content":
        return HTTPStatus.NO_CONTENT, fields, []
    if framing == "length":
        return HTTPStatus.OK, [*fields, ("Content-Length", str(len(body)))], [body] * (method != "HEAD")
    return HTTPStatus.OK, fields, [body[at : at + PIECE_BYTES] for at in range(0, len(body), PIECE_BYTES)]


def end(asked):
    """As with a background task that fails: the reply is whole, and the server can only close."""
    if asked.get("fault") == "close":
        raise RuntimeError("the handler fails after its reply")


def wsgi(environ, start_response):
    asked = begin(environ["QUERY_STRING"])
    # A server says so if its input ends with the body, as it must for a chunked one.
    length = -1 if environ.get("wsgi.input_terminated") else int(environ.get("CONTENT_LENGTH") or 0)
    upload = b"" if asked.get("fault") == "refuse" else environ["wsgi.input"].read(length)
    status, fields, pieces = answer(environ["REQUEST_METHOD"], asked, upload)
    start_response(f"{status.value} {status.phrase}", fields)
    yield from pieces
    end(asked)


async def any_request(scope, receive, send):
    asked, upload = begin(scope["query_string"].decode()), bytearray()
    more = asked.get("fault") != "refuse"
    while more:
        message = await receive()
        upload += message.get("body", b"")
        more = message.get("more_body", False)
    status, fields, pieces = answer(scope["method"], asked, upload)
    headers = [(name.encode(), value.encode()) for name, value in fields]
    await send({"type": "http.response.start", "status": status.value, "headers": headers})
    for piece in pieces:
        await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body"})
    end(asked)


asgi = FastAPI()
asgi.router.default = any_request

if __name__ == "__main__":  # werkzeug has no command of its own. Its threads are as in `flask run`.
    from werkzeug.serving import run_simple

    port, *cert_and_key = sys.argv[1:]
    run_simple("127.0.0.1", int(port), wsgi, threaded=True, ssl_context=tuple(cert_and_key) or None)
