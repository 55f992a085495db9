"""Where affinity and tenants find their keys: in a request, or in the reply that first names one."""

import hashlib
import re
import secrets
from urllib.parse import parse_qsl

from cardlb_service.routing import paths
from cardlb_service.wire.body_fields import BodyFields
from cardlb_service.wire.field_search import FieldSearch
from cardlb_service.wire.heads import ReplyHead, RequestHead

_COOKIE = re.compile(rb"(?:^|[;,]) *cardlb=([0-9a-f]{32})\b")


def digest(text: bytes) -> bytes:
    """A key is kept as this, so that it is short, and no secret stays in memory."""
    return hashlib.blake2b(text, digest_size=16).digest()


def new_cookie(secure: bool) -> bytes:
    """The field that hands a key to the client. It is random, so it tells nothing of a backend."""
    value = secrets.token_hex(16).encode()
    attributes = b"Path=/; HttpOnly; SameSite=Lax" + (b"; Secure" if secure else b"")
    return b"Set-Cookie: cardlb=%b; %b\r\n" % (value, attributes)


def of_cookie(field: bytes) -> bytes:
    return digest(field.partition(b"=")[2].partition(b";")[0])


def in_request(source: str, request: RequestHead, body: BodyFields) -> bytes | None:
    place, _, name = source.partition(":")
    path, _, query = request.target.partition(b"?")
    text: bytes | None
    if place == "cookie":
        text = found[1] if (found := _COOKIE.search(request.fields.get(b"cookie", b""))) else None
    elif place == "header":
        text = request.fields.get(name.lower().encode())
    elif place == "path":
        text = b"".join(paths.segments(path)[int(name) - 1 : int(name)])
    elif place == "query":
        values = dict(parse_qsl(query.decode("latin-1"), encoding="latin-1"))
        text = values.get(name.encode().decode("latin-1"), "").encode("latin-1")
    elif place == "form":
        text = body.form_text(name)
    elif place == "json":
        text = body.json_text(name)
    else:
        text = None  # an address is no part of the request: see callers.py
    return digest(text) if text else None


class ReplySearch:
    """A tap on a reply, for a route's `remember`. Once it is `over`, it has all the `keys` that it will."""

    def __init__(self, source: str) -> None:
        self._place, _, self._name = source.partition(":")
        self._in_body: FieldSearch | None = None
        self.keys: list[bytes] = []
        self.id: bytes | None = None  # what was found or, of a link, its last segment
        self.over = False

    def read(self, head: ReplyHead, payload: bytes, last: bool) -> None:
        if self.over or head.status >= 400:
            return
        if self._place == "header":
            text, self.over = head.fields.get(self._name.lower().encode()), True
        else:
            search = self._in_body or FieldSearch(self._name, head.fields.get(b"content-encoding", b""))
            search.feed(payload, last)
            self._in_body, text, self.over = search, search.found, search.over
        if text:
            names = _named_by(text)
            is_id = self._place == "json" and text.startswith(b"/")  # an id may be any text
            self.keys, self.id = [digest(name) for name in names], text if is_id else names[-1]


def _named_by(text: bytes) -> list[bytes]:
    """A value that is a path or a URL, as in Location, gives its last segment as a key too."""
    is_link = text.startswith((b"/", b"http://", b"https://"))
    return [text, *(paths.segments(text.partition(b"?")[0])[-1:] if is_link else ())]
