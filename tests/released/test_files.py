"""The files of a release open, and mean what they meant."""

import json
import tomllib

import pytest

from cardlb_simulator import read_trace

from . import commands, private
from .pins import changed, lost, read_json


def test_every_setting_is_read_as_it_was(release):
    assert changed(read_json(release / "settings.json"), private.settings(release / "config.toml")) == []


def test_every_setting_has_its_variable(release, monkeypatch):
    for name, value in variables(tomllib.loads((release / "config.toml").read_text()), "CARDLB_"):
        monkeypatch.setenv(name, value if isinstance(value, str) else json.dumps(value))
    assert changed(read_json(release / "settings.json"), private.settings()) == []


def variables(table, prefix):
    for name, value in table.items():
        if isinstance(value, dict) and name != "params":  # a policy's name may not suit a variable's
            yield from variables(value, f"{prefix}{name.upper()}__")
        else:
            yield prefix + name.upper(), value


def test_a_list_in_a_variable_may_be_words_with_commas(monkeypatch):
    monkeypatch.setenv("CARDLB_BACKENDS", "a:9000,b:9000")
    monkeypatch.setenv("CARDLB_TRUSTED_PROXIES", "10.0.0.0/8, 127.0.0.1")
    settings = private.settings()
    assert [backend["url"] for backend in settings["backends"]] == ["http://a:9000", "http://b:9000"]
    assert settings["trusted_proxies"] == ["10.0.0.0/8", "127.0.0.1/32"]


def test_the_proxy_acts_on_the_config_as_it_did(release, configured):
    assert changed(read_json(release / "served.json"), configured["served"]) == []


def test_simulate_takes_the_thresholds_that_tune_wrote(release, cardlb):
    tuned = release / "tuned.toml"
    printed = commands.printed(cardlb, "simulate", *commands.SIZES, "--jobs=2000", f"--config={tuned}")
    written = {"policy": "card", "params": tomllib.loads(tuned.read_text())["params"]["card"]}
    assert changed(written, printed["results"][0]) == []


# Only the jobs and the tuner's choice are stored. The rest is fitted again, and a better fit may move it a
# little, whereas a name that no longer finds its hash moves it by half or more.
@pytest.mark.parametrize("part", ["counts", "curves", "estimates", "speeds", "tuning"])
def test_saved_state_is_restored(release, restored, part):
    assert changed(read_json(release / "restored.json")[part], restored["restored"][part], rel=0.1) == []


def test_the_request_log_is_read_as_the_same_trace(release):
    trace, then = read_trace(release / "requests.jsonl"), read_json(release / "trace.json")
    assert trace.in_seconds
    assert trace.sizes.tolist() == pytest.approx(then["sizes"])
    assert trace.arrivals.tolist() == pytest.approx(then["arrivals"], abs=1e-5)


def test_the_request_log_keeps_its_fields(release, restored):
    assert lost(release / "log_fields.txt", restored["log"]) == []
