"""A plain WSGI app: POST an image to /convert?width=400&format=webp&blur=2."""

from http import HTTPStatus
from typing import NamedTuple
from urllib.parse import parse_qsl
from wsgiref.types import InputStream, StartResponse, WSGIEnvironment

from conversion import BadInput, Options, convert

MAX_BODY_BYTES = 10 * 2**20
_METHODS = {"/convert": "POST", "/healthz": "GET"}


class Reply(NamedTuple):
    status: HTTPStatus
    body: bytes
    media_type: str = "text/plain; charset=utf-8"


def application(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
    path = environ["PATH_INFO"]
    body = _read_body(environ["wsgi.input"])
    try:
        reply = _answer(environ["REQUEST_METHOD"], path, environ.get("QUERY_STRING", ""), body)
    except BadInput as error:
        reply = Reply(HTTPStatus.BAD_REQUEST, f"{error}\n".encode())
    headers = [("Content-Type", reply.media_type), ("Content-Length", str(len(reply.body)))]
    if reply.status == HTTPStatus.METHOD_NOT_ALLOWED:
        headers.append(("Allow", _METHODS[path]))
    start_response(f"{reply.status.value} {reply.status.phrase}", headers)
    return [reply.body]


def _read_body(stream: InputStream) -> bytes:
    """Keeps one byte past the limit. gunicorn ends the stream with the body, chunked or not."""
    body = stream.read(MAX_BODY_BYTES + 1)
    while stream.read(2**16):  # closing with bytes unread would reset the connection, and lose the refusal
        pass
    return body


def _answer(method: str, path: str, query: str, body: bytes) -> Reply:
    if path not in _METHODS:
        return Reply(HTTPStatus.NOT_FOUND, b"POST an image to /convert\n")
    if method != _METHODS[path]:
        return Reply(HTTPStatus.METHOD_NOT_ALLOWED, f"{path} takes {_METHODS[path]}\n".encode())
    if path == "/healthz":
        return Reply(HTTPStatus.OK, b"ok\n")
    if len(body) > MAX_BODY_BYTES:
        raise BadInput(f"the body is over {MAX_BODY_BYTES >> 20} MiB")
    options = _parse_options(query)
    return Reply(HTTPStatus.OK, convert(body, options), f"image/{options.format}")


def _parse_options(query: str) -> Options:
    given = dict(parse_qsl(query, keep_blank_values=True))
    if unknown := given.keys() - {"width", "format", "blur"}:
        raise BadInput(f"{min(unknown)!r} is not an option: use width, format and blur")
    try:
        width = int(given["width"]) if "width" in given else None
    except ValueError:
        raise BadInput("width must be a whole number") from None
    try:
        blur = float(given.get("blur", 0))
    except ValueError:
        raise BadInput("blur must be a number") from None
    return Options(width, given.get("format", Options.format), blur)
