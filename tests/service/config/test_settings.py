import math

import pytest

from cardlb import InputError, Thresholds
from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config
from cardlb_service.config.settings import Config

TEXT = """# Café
backends = ["a:1", { url = "HTTPS://B/", slots = 2 }]
port = 1
slots = 3
[limits]
connections = 5
[params.card]
size_cuts = [1, inf]
work_limits = [2]
"""


@pytest.fixture
def path(tmp_path):
    (tmp_path / "c.toml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "c.toml"


def test_flags_beat_variables_which_beat_the_file(path, monkeypatch):
    for name, value in {"PORT": "2", "SLOTS": "4", "LIMITS__BODY_BYTES": "9"}.items():
        monkeypatch.setenv(f"CARDLB_{name}", value)
    config = load_config(path, {"port": 7, "slots": None})
    assert (config.port, config.slots, config.limits.body_bytes, config.limits.connections) == (7, 4, 9, 5)
    assert [backend.url for backend in config.backends] == ["http://a:1", "https://b"]
    assert config.pinned("card") == Thresholds([1, math.inf], [2])


@pytest.mark.parametrize("value", ["a:1, b:2", '["a:1", "b:2"]'])
def test_backends_from_a_variable(monkeypatch, value):
    monkeypatch.setenv("CARDLB_BACKENDS", value)
    assert [backend.url for backend in load_config(None).backends] == ["http://a:1", "http://b:2"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_however_it_was_saved(path, encoding, newline):
    clean = load_config(path)
    path.write_text(TEXT, encoding=encoding, newline=newline)
    assert load_config(path) == clean


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("prot = 1", r"did you mean port\?"),
        ("learning.predict = false", r"did you mean size.predict\?"),
        ("[timeouts]\nslots = 2", "move slots to the top level"),
        ("[timeouts]\ntimeouts.idle = 2", "leave out the `timeouts.`"),
        ("retry = true", r"a setting of a route: put it under \[\[routes"),
        ("health.path = 'up'", "starts with /"),
        ("port = 70000", "port: .* 65535"),
        ("port =", "not valid TOML"),
        ("port =\u00a080", r"column 7\): replace the character there, U\+00A0 \(no-break space\)"),
        ("policy = \u201ccard\u201d", "left double quotation mark"),
        ("```toml\nport = 80\n```", "delete the ``` lines"),
        ("policy = 'x'", "unknown policy 'x'"),
        ("format_version = 2", "upgrade cardlb"),
        ("backends = ['ftp://a']", "not a backend URL"),
        ("backends = ['a/path']", "drop the URL's path"),
        ("backends = ['a:1', 'http://a:1/']", "listed twice"),
        ("[params]\nc = 1", r"\[params.card\]"),
        ("[params.card]\nc = 1", "all of m_minus, m_plus and c"),
        ("[params.card]\nm_minus = 3\nm_plus = 2\nc = 1", "must not be above m_plus"),
        ("[params.card]\nsize_cuts = [2, 1]", "rising order"),
        ("[params.card]\nsize_cuts = [nan]", "size_cuts"),
    ],
)
def test_a_bad_setting_names_its_cause(path, text, cause):
    path.write_text(text)
    with pytest.raises(InputError, match=cause):
        load_config(path)


def test_thresholds_must_suit_the_pool_unless_dns_may_change_its_size():
    settings = {"slots": 3, "params": {"card": {"m_minus": 1, "m_plus": 2, "c": 3}}}
    with pytest.raises(InputError, match=r"card on 3 worker.* takes 3 size_cuts and 2 work_limits"):
        check_servable(Config(backends=["127.0.0.1:9"], **settings))
    assert check_servable(Config(backends=["workers:9"], **settings)).pinned("card")


def test_a_misspelt_variable_is_pointed_out(monkeypatch, caplog):
    monkeypatch.setenv("CARDLB_POLCY", "lwl")
    assert load_config(None).policy == "card"
    assert "did you mean CARDLB_POLICY?" in caplog.text


def test_the_proxy_is_not_its_own_backend():
    with pytest.raises(InputError, match="own address"):
        check_servable(Config(backends=["127.0.0.1:8080"]))
