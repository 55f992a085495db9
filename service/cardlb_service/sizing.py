"""Finds a request's size tag, and turns it into seconds for the ledger."""

import functools
import json
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING
from urllib.parse import parse_qsl
from zlib import crc32

from cardlb.learning.calibration import Calibration, route_kind
from cardlb_service.config import Config, SizeSources
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.refusal import Refusal

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange

# A segment that names one thing of many: a number, or something long with a digit in it.
_IDENTIFIER = re.compile(rb"(?<=/)(?:\d+|(?=[^/]*\d)[^/.]{8,})(?=[/.]|$)")
_PATH_BYTES = 256
_LONGEST_SECONDS = 1e6


class Sizer:
    """Each source of tags is a `kind` of its own, since each may have its own unit."""

    def __init__(self, config: Config) -> None:
        self.calibration = Calibration()
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._size = config.size
        self._header = config.size.header.lower().encode()
        self._longest = min(config.timeouts.reply, _LONGEST_SECONDS)  # no estimate may swamp the ledger
        self._has_sources = bool(config.size.model_fields_set - {"header", "unit"})

    def read_tag(self, exchange: "Exchange") -> None:
        """From the header, which is checked before any body is read."""
        text = exchange.request.fields.get(self._header)
        if text is not None:
            exchange.tag = _number(text, "the header", self._size.header)

    def estimate(self, exchange: "Exchange") -> None:
        if exchange.tag is None:
            request = exchange.request
            path = request.target.partition(b"?")[0]
            if self._has_sources:
                self._read_sources(exchange, path.decode(errors="replace"))
            if exchange.tag is None:
                exchange.kind = _route(request.method[:32], path[:_PATH_BYTES])
        seconds = self.calibration.seconds(exchange.kind, exchange.tag or 0.0)
        exchange.size = seconds if seconds < self._longest else self._longest

    def _read_sources(self, exchange: "Exchange", path: str) -> None:
        method = exchange.request.method.decode()
        routes = enumerate(self._size.routes, start=1)
        number, rule = next(((n, rule) for n, rule in routes if rule.matches(method, path)), (0, None))
        sources: SizeSources = rule or self._size
        readers: tuple[Callable[[], float | None], ...] = (
            lambda: _from_query(exchange.request, sources.query),
            lambda: _from_json(exchange, sources.json_field),
            lambda: _from_length(exchange) if sources.content_length else None,
            lambda: rule.size if rule else None,
        )
        for offset, read in enumerate(readers, start=1):
            if (tag := read()) is not None:
                exchange.tag, exchange.kind = tag, number * len(readers) + offset
                return


@functools.lru_cache(4096)
def _route(method: bytes, path: bytes) -> int:
    """A route that is new is estimated by its family, which shares all but the last segment."""
    pattern = _IDENTIFIER.sub(b"*", path)
    return route_kind(crc32(method + pattern.rpartition(b"/")[0]), crc32(method + pattern))


def _from_query(request: RequestHead, name: str | None) -> float | None:
    if name is None:
        return None
    query = request.target.partition(b"?")[2].decode(errors="replace")
    text = dict(parse_qsl(query)).get(name)
    return None if text is None else _number(text.encode(), "the query parameter", name)


def _from_json(exchange: "Exchange", path: str | None) -> float | None:
    """A body that is not JSON is for the backend to judge, and one past the buffer is not read."""
    if path is None or exchange.upload is None or (body := exchange.upload.payload) is None:
        return None
    try:
        value = json.loads(body)
        for key in path.split("."):
            value = value[int(key) if isinstance(value, list) else key]
    except (ValueError, LookupError, TypeError, RecursionError):
        return None
    if value is None:
        return None
    text = str(value) if isinstance(value, str | int | float) else "a list or an object"
    return _number(text.encode(errors="replace"), "the JSON field", path)


def _from_length(exchange: "Exchange") -> float | None:
    length = exchange.request.length
    if length is None and exchange.upload is not None and exchange.upload.done:
        length = exchange.upload.received
    return None if length is None else float(length)


def _number(text: bytes, source: str, name: str) -> float:
    try:
        value = math.nan if b"_" in text else float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        shown = text[:40].decode(errors="replace")
        raise Refusal(
            400, "bad_size", f"{source} {name} must be one finite number of 0 or more, not {shown!r}"
        )
    return value
