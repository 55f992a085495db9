"""Reads from a request what it may find warm on a backend."""

from cardlb.learning.warmth.study import WarmSetting
from cardlb.prediction.features import Names
from cardlb.warmth.marks import PREFIX, PREFIX_NAME, Marks
from cardlb.warmth.reading import MarkReader, sources_of
from cardlb_service.config.warm import Warm
from cardlb_service.wire.heads import RequestHead


class Marker:
    def __init__(self, names: Names) -> None:
        self._names = names
        self.reads = False  # requests are worth reading now
        self.configure(False)

    def configure(self, warm: Warm) -> None:
        named = warm if isinstance(warm, list) else []
        self._named = {source: name for name, source in reversed(sources_of(named).items())}
        self._reader = MarkReader(self._names, named)
        self.wanted = WarmSetting(warm == "auto", tuple(reversed(self._named)))

    @property
    def reads_bodies(self) -> bool:
        return self.reads and self._reader.reads_bodies

    def read(self, request: RequestHead, body: bytes) -> Marks:
        """It may run in a thread."""
        return self._reader.read(request.target, request.fields, body)

    def name_of(self, source: int) -> str | None:
        """None for a field that no request has had since the start."""
        if source == PREFIX:
            return PREFIX_NAME
        return self._named.get(source) or self._names.by_hash().get(source)
