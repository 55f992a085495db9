"""Finds a request's size tag, and turns it into seconds for the ledger."""

import math
from typing import TYPE_CHECKING

from cardlb_service.config import Config
from cardlb_service.wire.refusal import Refusal

if TYPE_CHECKING:
    from cardlb_service.exchange import Exchange


class Sizer:
    def __init__(self, config: Config) -> None:
        self.untagged = 1.0
        self.configure(config)

    def configure(self, config: Config) -> None:
        self._config = config
        self._header = config.size.header.lower().encode()

    def read_tag(self, exchange: "Exchange") -> None:
        text = exchange.request.fields.get(self._header)
        if text is not None:
            exchange.tag = _number(text, f"the header {self._config.size.header}")

    def estimate(self, exchange: "Exchange") -> None:
        config = self._config
        seconds = self.untagged if exchange.tag is None else exchange.tag * (config.size.unit or 1.0)
        exchange.size = min(seconds, config.timeouts.reply, 1e6)


def _number(text: bytes, source: str) -> float:
    try:
        value = math.nan if b"_" in text else float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        shown = text[:40].decode(errors="replace")
        raise Refusal(400, "bad_size", f"{source} must be one finite number of 0 or more, not {shown!r}")
    return value
