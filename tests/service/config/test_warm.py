"""`warm`, in each place where it can be given."""

import pytest

from cardlb import InputError
from cardlb_service import server


@pytest.mark.parametrize(
    ("text", "warm"),
    [
        ("", "auto"),
        ("warm = true", "auto"),
        ("warm = false", False),
        ('warm = "False"', False),
        ('warm = "json:model"', ["json:model"]),
        ('warm = ["form:model", "prefix", "prefix"]', ["form:model", "prefix"]),
    ],
)
def test_each_form_is_read_and_a_pool_inherits_it_or_has_its_own(load, text, warm):
    pools = '\n[pools.one]\nbackends = ["b:1"]\n[pools.two]\nbackends = ["c:1"]\nwarm = "path:2"'
    assert [pool.warm for pool in load(text + pools).all_pools().values()] == [warm, warm, ["path:2"]]


@pytest.mark.parametrize(
    "value", ['"model"', '"json:"', "[]", "1", '["auto"]', '"path:0"', "{ a = 1 }", '""']
)
def test_a_bad_value_is_told_what_to_write(load, value):
    with pytest.raises(InputError, match=r'warm: write "auto" or false, .* such as "json:model"'):
        load(f"warm = {value}")


def test_the_sources_are_few(load):
    with pytest.raises(InputError, match="at most 4"):
        load('warm = ["json:a", "json:b", "json:c", "json:d", "json:e"]')


def test_a_flag_beats_a_variable(cardlb, monkeypatch):
    loaded = []
    monkeypatch.setattr(server, "serve", lambda load: loaded.append(load().warm))
    for variable in ("false", "json:model, prefix", '["form:a"]'):
        monkeypatch.setenv("CARDLB_WARM", variable)
        cardlb("serve")
    cardlb("serve", "--warm", "false")
    cardlb("serve", "--warm", '["json:a", "prefix"]')
    assert loaded == [False, ["json:model", "prefix"], ["form:a"], False, ["json:a", "prefix"]]


@pytest.mark.parametrize(
    "text", ['policy = "round-robin"', 'queue = "worker"\nredis = "redis://127.0.0.1:1"']
)
def test_a_named_source_that_can_have_no_effect_is_warned_of(load, caplog, text):
    load(f'warm = "prefix"\n{text}')
    assert "warm has no effect, since" in caplog.text
