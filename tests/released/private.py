"""Every private name that these tests use. When the packages are rearranged, this file follows them."""

import json

from pydantic import SecretStr

from cardlb_loadtest.testbed import Testbed
from cardlb_service.config.loader import load_config
from cardlb_simulator import capacity

__all__ = ["Testbed", "settings", "shorten_capacity_search"]


def settings(path=None):
    """What a file and the CARDLB_* variables are taken to mean, laid out as in a config of format 1."""
    config = load_config(path)
    meaning = config.model_dump()
    for policy, params in meaning["params"].items():
        params["thresholds"] = config.pinned(policy).as_json()
    return json.loads(json.dumps(meaning, default=_text), parse_constant=str)


def _text(value):
    return value.get_secret_value() if isinstance(value, SecretStr) else str(value)


def shorten_capacity_search(monkeypatch):
    monkeypatch.setattr(capacity, "_EFFORT", 100_000)
