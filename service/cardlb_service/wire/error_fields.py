"""The setting `error_headers`, as field lines."""

from collections.abc import Mapping

from cardlb_service.wire.dates import date_field
from cardlb_service.wire.heads import RequestHead


class ErrorFields:
    def __init__(self, fields: Mapping[str, str]) -> None:
        names = {name.lower() for name in fields}
        allows_pages = "access-control-allow-origin" in names
        self.lines = "".join(f"{name}: {value}\r\n" for name, value in fields.items()).encode()
        if allows_pages:  # a browser would hide it from the page. This field may stand twice
            self.lines += b"Access-Control-Expose-Headers: Retry-After\r\n"
        # These two mean nothing but in the answer to a preflight, so whoever sets one wants that answered.
        self._allow_preflights = allows_pages and not names.isdisjoint(
            ("access-control-allow-headers", "access-control-allow-methods")
        )

    def may_pass(self, request: RequestHead) -> bool:
        """Whether it is a preflight that these fields can answer."""
        asks = request.method == b"OPTIONS" and b"access-control-request-method" in request.fields
        return asks and self._allow_preflights

    def preflight_answer(self, keep_alive: bool) -> bytes:
        connection = b"Connection: keep-alive\r\n" if keep_alive else b"Connection: close\r\n"
        return b"".join((b"HTTP/1.1 204 No Content\r\n", date_field(), connection, self.lines, b"\r\n"))
