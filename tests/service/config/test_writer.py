import tomllib

import pytest

from cardlb import InputError, Thresholds
from cardlb_service.config.writer import check_target, write_params

ROUTE = '[[routes]]\npath = "/a" # kept\npool = "big"\n'
LAYOUTS = [
    "",
    "port = 1",
    f'{ROUTE}form = {{ model = "large-*" }}\n{ROUTE}[routes.form]\n"include[]" = "a"\n',
    ROUTE,
    f'[pools.big]\nbackends = ["a"]\n{ROUTE}',
    f'{ROUTE}[pools.big]\nbackends = ["a"]',
    f"[pools.big]\nslots = 2\n{ROUTE}[pools.other]\nslots = 3\n{ROUTE}[pools.big.health]\ninterval = 1\n",
    f"[pools.big.health]\ninterval = 1\n{ROUTE}",
    f"[pools.big.params.card]\nc = 1\n{ROUTE}[pools.big]\nslots = 2\n[params.card]\nc = 2\n",
    f"[pools.big]\nparams.card.c = 1\nparams.card.m_plus = 1\nslots = 2\n{ROUTE}",
    f"[pools.big]\nparams.dice.size_cuts = [1]\nslots = 2\n{ROUTE}",
    f"[pools.big]\nparams = {{ card = {{ c = 1 }} }}\nslots = 2\n{ROUTE}",
    f"pools.big.slots = 2\nport = 1\n{ROUTE}",
    f'pools.big.slots = 2\npools.other.slots = 3\npools.big.policy = "lwl"\nport = 1\n{ROUTE}',
    f"pools.big.params.card.c = 1\npools.big.params.card.m_plus = 1\npools.big.slots = 2\nport = 1\n{ROUTE}",
    f"params.card.c = 1\nparams.card.m_plus = 1\nparams.dice.c = 1\nport = 1\n{ROUTE}",
    f"[pools]\nbig.slots = 2\nbig.health.interval = 1\nother.slots = 3\n{ROUTE}",
    f"[pools]\nbig = {{ slots = 2 }}\nother = {{}}\n{ROUTE}",
    f"pools = {{ big = {{ slots = 2 }} }}\nport = 1\n{ROUTE}",
    f"pools = {{ big.slots = 2, big.health.interval = 1 }}\n{ROUTE}",
    'routes = [{ pool = "big" }] # kept\npools.big = { slots = 2 }\n',
]


@pytest.mark.parametrize("pool", ["big", "default", "v1.5"])
@pytest.mark.parametrize("text", LAYOUTS)
def test_only_the_pool_changes_however_the_file_is_laid_out(tmp_path, text, pool):
    path = tmp_path / "cardlb.toml"
    path.write_text(text)
    check_target(path, pool)
    wanted = tomllib.loads(text) | {"format_version": 1}
    table = wanted if pool == "default" else wanted.setdefault("pools", {}).setdefault(pool, {})
    for limit in (3, 4):
        write_params(path, pool, "card", Thresholds([1, 2], [limit]), in_seconds=True, max_wait=9)
        table["max_wait"] = 9
        if pool != "default" or not wanted.get("pools"):  # or the other pools would inherit it
            table["policy"] = "card"
        table.setdefault("params", {})["card"] = {"size_cuts": [1, 2], "work_limits": [limit]}
        assert tomllib.loads(path.read_text()) == wanted
    assert path.read_text().count("# kept") == text.count("# kept")


@pytest.mark.parametrize("text", ["pools = 3\n", '[[pools]]\nname = "big"\n', "[pools.big]\nparams = 1\n"])
def test_a_file_with_no_room_for_the_pool_is_refused_before_tuning(tmp_path, text):
    path = tmp_path / "cardlb.toml"
    path.write_text(text)
    with pytest.raises(InputError, match=r"as one \[table\]"):
        check_target(path, "big")
    assert path.read_text() == text
