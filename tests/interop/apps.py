"""What the Python servers run. It reports the upload's digest, and replies with a slice of the corpus.

The servers import this in the folder that holds the corpus. `server.mjs` does the same for Node.
"""

import hashlib
import sys
from http import HTTPStatus
from pathlib import Path
from urllib.parse import parse_qsl

CORPUS = Path("corpus").read_bytes()
PIECE_BYTES = 50_000


def answer(method, query, upload):
    asked = dict(parse_qsl(query))  # empty in a health probe
    start, framing = int(asked.get("start", 0)), asked.get("framing", "length")
    body = CORPUS[start : start + int(asked.get("bytes", 0))]
    fields = [("X-Upload-Digest", hashlib.sha256(upload).hexdigest())]
    if framing == "no-content":
        return HTTPStatus.NO_CONTENT, fields, []
    if framing == "length":
        return HTTPStatus.OK, [*fields, ("Content-Length", str(len(body)))], [body] * (method != "HEAD")
    return HTTPStatus.OK, fields, [body[at : at + PIECE_BYTES] for at in range(0, len(body), PIECE_BYTES)]


def wsgi(environ, start_response):
    # A server says so if its input ends with the body, as it must for a chunked one.
    length = -1 if environ.get("wsgi.input_terminated") else int(environ.get("CONTENT_LENGTH") or 0)
    upload = environ["wsgi.input"].read(length)
    status, fields, pieces = answer(environ["REQUEST_METHOD"], environ["QUERY_STRING"], upload)
    start_response(f"{status.value} {status.phrase}", fields)
    return iter(pieces)  # From a list of one piece, a server may work out the length.


async def asgi(scope, receive, send):
    upload, more = bytearray(), True
    while more:
        message = await receive()
        upload += message.get("body", b"")
        more = message.get("more_body", False)
    status, fields, pieces = answer(scope["method"], scope["query_string"].decode(), upload)
    headers = [(name.encode(), value.encode()) for name, value in fields]
    await send({"type": "http.response.start", "status": status.value, "headers": headers})
    for piece in pieces:
        await send({"type": "http.response.body", "body": piece, "more_body": True})
    await send({"type": "http.response.body"})


if __name__ == "__main__":  # werkzeug has no command of its own. Its threads are as in `flask run`.
    from werkzeug.serving import run_simple

    port, *cert_and_key = sys.argv[1:]
    run_simple("127.0.0.1", int(port), wsgi, threaded=True, ssl_context=tuple(cert_and_key) or None)
