"""Finds a request's size tag and its features, and turns them into seconds for the ledger."""

import math
import random
from collections.abc import Callable
from urllib.parse import parse_qsl

from cardlb.learning.calibration import Calibration
from cardlb.learning.routes import kind_of
from cardlb.learning.trainer import Model
from cardlb.prediction.features import Features, Names
from cardlb.prediction.reading import Sample, read_features
from cardlb_service.config.settings import PoolSettings, RouteRule, SizeSources
from cardlb_service.wire.heads import RequestHead
from cardlb_service.wire.json_fields import COMPOUND, JsonFields
from cardlb_service.wire.refusal import Refusal

_LONGEST_SECONDS = 1e6
_SAMPLED_SHARE = 1 / 8
_UNDERSCORE = ord("_")  # `in` finds a number in bytes ten times as fast as it finds bytes

Tag = tuple[int, float | None]  # its kind, and its value unless the kind is a route


class Sizer:
    """Each source of tags is a `kind` of its own, since each may have its own unit."""

    def __init__(self, settings: PoolSettings, draw: Callable[[], float] = random.random) -> None:
        self._draw = draw
        self.calibration, self.names = Calibration(), Names()
        self.model: Model | None = None
        self.reads = False  # requests are worth reading for their features
        self.samples = False  # only some of them are learned from
        self.configure(settings, settings.policy)

    def configure(self, settings: PoolSettings, policy: str, has_tasks: bool = False) -> None:
        """`policy` is the one in force."""
        self._size = settings.size
        self.has_unit = settings.size.unit is not None
        self._header = settings.size.header.lower().encode()
        longest = max(settings.timeouts.reply, settings.timeouts.task if has_tasks else 0)
        self._longest = min(longest, _LONGEST_SECONDS)  # no estimate may swamp the ledger
        # The user has said what a tag means, so nothing may change its estimate.
        self._tags_are_final = settings.size.unit is not None or policy in settings.params
        self._body_bytes = settings.limits.request_buffer_bytes
        self._has_sources = bool(settings.size.model_fields_set - {"header", "unit", "predict"})

    def read_header(self, request: RequestHead) -> float | None:
        text = request.fields.get(self._header)
        if text is None:
            return None
        if (tag := _number(text)) is None:
            shown = text[:40].decode(errors="replace")
            detail = f"the header {self._size.header} must be one finite number of 0 or more, not {shown!r}"
            raise Refusal(400, "bad_size", detail)
        return tag

    def reads_body(self, request: RequestHead, length: int) -> bool:
        """Whether its tag may be in a body of this length."""
        if not self._has_sources or length > self._body_bytes or self._header in request.fields:
            return False
        return (self._rule(request)[1] or self._size).json_field is not None

    def find_tag(self, request: RequestHead, body: JsonFields | None, length: int | None) -> Tag:
        """It may run in a thread."""
        if (tag := self.read_header(request)) is not None:
            return 0, tag
        if self._has_sources:
            number, rule = self._rule(request)
            sources: SizeSources = rule or self._size
            readers: tuple[Callable[[], float | None], ...] = (
                lambda: _from_query(request, sources.query),
                lambda: _from_json(body, sources.json_field),
                lambda: float(length) if sources.content_length and length is not None else None,
                lambda: rule.size if rule else None,
            )
            for offset, read in enumerate(readers, start=1):
                if (tag := read()) is not None:
                    return number * len(readers) + offset, tag
        return kind_of(request.method, request.target), None

    def seconds(self, kind: int, tag: float | None) -> float:
        seconds = self.calibration.seconds(kind, tag or 0.0)
        return seconds if seconds < self._longest else self._longest

    def studies_next(self) -> bool:
        """Whether the next job is one to learn from. A count would miss whole kinds of periodic traffic."""
        return not self.samples or self._draw() < _SAMPLED_SHARE

    def read(self, request: RequestHead, kind: int, body: Sample, in_full: bool = True) -> Features | None:
        """If not `in_full`, it reads only what the trees need."""
        if not self._size.predict or (kind >= 0 and self._tags_are_final):
            return None
        worded = None
        if not in_full:
            if not (self.model and self.model.trust[kind >= 0]):
                return None
            worded = self.model.trees.worded
        content_type = request.fields.get(b"content-type", b"")
        return read_features(self.names, request.method, request.target, content_type, body, worded)

    def predict(self, features: Features, kind: int, baseline: float) -> float:
        """Seconds, or 0 if the baseline is to stand."""
        return min(self.model.predict(features, kind, baseline), self._longest) if self.model else 0.0

    def _rule(self, request: RequestHead) -> tuple[int, RouteRule | None]:
        method, path = request.method.decode(), request.target.partition(b"?")[0].decode(errors="replace")
        routes = enumerate(self._size.routes, start=1)
        return next(((n, rule) for n, rule in routes if rule.matches(method, path)), (0, None))


def _from_query(request: RequestHead, name: str | None) -> float | None:
    if name is None:
        return None
    query = request.target.partition(b"?")[2].decode(errors="replace")
    text = dict(parse_qsl(query)).get(name)
    return None if text is None else _number(text.encode())


def _from_json(body: JsonFields | None, path: str | None) -> float | None:
    if path is None or body is None or (value := body.get(path)) is None or value is COMPOUND:
        return None
    return _number(str(value).encode(errors="replace"))


def _number(text: bytes) -> float | None:
    """None if it is no size. The backend's own fields may well hold -1 or "auto"."""
    try:
        value = math.nan if _UNDERSCORE in text else float(text)
    except ValueError:
        return None
    return value if 0 <= value < math.inf else None
