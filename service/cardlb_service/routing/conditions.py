"""Whether a request meets a route's conditions."""

import re
from collections.abc import Callable, Iterable
from urllib.parse import unquote_to_bytes

from cardlb_service.config import routes
from cardlb_service.wire.body_fields import BodyFields
from cardlb_service.wire.forms import is_form
from cardlb_service.wire.heads import RequestHead

_HOST = re.compile(rb"(.*?)\.?(:\d*)?")


def matcher(patterns: Iterable[bytes]) -> Callable[[bytes], object]:
    """Only * is special. Its groups are atomic, so that no text can make it try many ways."""
    choices = []
    for pattern in patterns:
        first, *rest = map(re.escape, pattern.split(b"*"))
        middle = b"".join(b"(?>.*?%b)" % part for part in rest[:-1])
        choices.append(first + middle + (b".*" + rest[-1] if rest else b""))
    return re.compile(b"|".join(choices), re.DOTALL).fullmatch


class Conditions:
    def __init__(self, route: routes.Route) -> None:
        self._method = route.method and matcher(method.upper().encode() for method in route.method)
        self._path = route.path and matcher(map(unquote_to_bytes, route.path))
        self._host = route.host and matcher(host.lower().removesuffix(".").encode() for host in route.host)
        self._fields = [
            (name.lower().encode(), matcher([text.encode()])) for name, text in route.header.items()
        ]
        self._json = [(name, matcher([text.encode()])) for name, text in route.json_fields.items()]
        self._form = [(name, matcher([text.encode()])) for name, text in route.form.items()]
        self.form_names = frozenset(route.form)
        self.need_body = bool(self._json or self._form)

    def head_fits(self, request: RequestHead, path: bytes) -> bool:
        fields = request.fields
        if (self._path and not self._path(path)) or (
            self._method and not self._method(request.method.upper())
        ):
            return False
        if self._form and not is_form(fields.get(b"content-type", b"")):
            return False
        if self._host:
            name, port = _HOST.fullmatch(fields.get(b"host", b"").lower()).groups(b"")  # type: ignore[union-attr]
            if not (self._host(name) or self._host(name + port)):
                return False
        return not self._fields or all(name in fields and fits(fields[name]) for name, fits in self._fields)

    def body_fits(self, body: BodyFields) -> bool:
        text_of, tests = (body.form_text, self._form) if self._form else (body.json_text, self._json)
        return all((text := text_of(name)) is not None and fits(text) for name, fits in tests)
