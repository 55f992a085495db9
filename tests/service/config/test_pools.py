from pathlib import Path

import pytest

from cardlb import InputError
from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config

TOP = 'backends = ["a:1"]\n'
MERGE = "[[routes]]\nmerge = true\n"
POOL = '[pools.big]\nbackends = ["b:1"]\n'


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "c.toml").write_text(text)
        return check_servable(load_config(tmp_path / "c.toml"))

    return load


def test_a_pool_takes_what_it_omits_from_the_top_level_but_for_backends_and_params(load, monkeypatch):
    monkeypatch.setenv("CARDLB_POOLS__BIG__SLOTS", "3")
    top = 'policy = "dice"\nsize.query = "n"\nparams.dice.work_limits = []\n'
    top += "timeouts = { queue = 5, reply = 6 }\n"
    config = load(TOP + top + POOL + "timeouts.reply = 3600\n")
    big, default = config.pool("big"), config.pool("default")
    assert (big.policy, big.size.query, big.slots, big.params, len(big.backends)) == ("dice", "n", 3, {}, 1)
    assert (big.timeouts.queue, big.timeouts.reply, default.timeouts.reply, default.slots) == (5, 3600, 6, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            TOP + POOL.replace("b:1", "http://A:1/"),
            "http://a:1 cannot be in both of the pools default and big",
        ),
        ('backends = ["a"]\n' + POOL.replace("b:1", "a:80"), "cannot be in both"),
        ("policy = 'lwl'", r"no backends.*backends = \[\] starts with none"),
        (TOP + POOL.replace("big", "default"), "the top level is the pool default"),
        (TOP + POOL.replace("big", '"a/b"'), "cannot name a pool"),
        (TOP + POOL + "port = 1", "pools.big.port is not a setting of a pool"),
        (TOP + POOL + "polcy = 'lwl'", r"did you mean policy\?"),
        (TOP + POOL + "limits.connections = 5", "big cannot have its own limits.connections"),
        (TOP + POOL + "policy = 'sjf'\nqueue = 'worker'", "pool big: sjf holds jobs"),
        (TOP + "learning.state_file = 's'\n" + POOL + "learning.state_file = 's'", "give each its own"),
        (POOL + "[[routes]]\nslot = false", "route 1 goes to the pool default, which has no backends"),
        (TOP + "[[routes]]\npool = 'bog'", "route 1 names the pool 'bog': the pools are default"),
        (
            TOP + "[[routes]]\n[[routes]]\nafinity = 'cookie'",
            r"routes\[2\].afinity .*did you mean affinity\?",
        ),
        (TOP + "[[routes]]\naffinity = 'path:0'", "N counts from 1"),
        (TOP + "[[routes]]\nremember = 'cookie'", "write json:FIELD or header:NAME"),
        (TOP + POOL + MERGE + "pool = 'big'", r"routes\[1\]: a route with merge asks every pool: drop pool"),
        *(
            (f"{TOP}{MERGE}{name} = {value}", f"a route with merge .*: drop {name}$")
            for name, value in [
                ("slot", "true"),
                ("priority", "1"),
                ("affinity", "'cookie'"),
                ("remember", "'json:id'"),
                ("json", "{ model = 'a' }"),
                ("form", "{ model = 'a' }"),
            ]
        ),
        (TOP + MERGE + "method = ['get', 'POST']", "only GET and HEAD: give POST another route"),
        (TOP + "[[routes]]\nmerge = ['a', 'b']", r"routes\[1\].merge: .*boolean"),
        (TOP + "merge = true", "merge is a setting of a route"),
        (TOP + "[[routes]]\npath = 'v1/*'", r"routes\[1\].path: a path starts with /"),
        (TOP + "[[routes]]\npath = '/t/{id}'", "would never match"),
        (TOP + "[[routes]]\nhost = 'http://a'", "no scheme"),
        (TOP + "[[routes]]\nmethod = 'GET,POST'", "write a list"),
        (TOP + "[[routes]]\njson.a = ['b']", "takes one pattern"),
        (TOP + "[[routes]]\nform.a = ['b']", r"routes\[1\].form: a takes one pattern"),
        (TOP + "[[routes]]\nform = 'model'", r"routes\[1\].form"),
        (TOP + "form.model = 'a'", "form is a setting of a route"),
        (TOP + "[[routes]]\nform.a = 'b'\njson.a = 'b'", "give json and form a route each"),
        (TOP + "[[routes]]\nform.a = 'b'\naffinity = 'json:a'", 'write affinity = "form:'),
        (TOP + "[[routes]]\naffinity = 'form:'", "form:NAME"),
        (TOP + "[[routes]]\npolicy = 'sjf'", "a setting of a pool"),
        (TOP + "[routes]", "double brackets"),
        (TOP + POOL.replace("big", "llama-3.1"), r'as in \[pools."llama-3.1"\]'),
        (TOP + "[[routes]]\nheader = { 'a b' = 'c' }", "not the name of a header"),
        (f"backends = ['unix:/{'a' * 200}']", "at most 107 bytes"),
    ],
)
def test_a_mistake_names_its_cause(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_what_can_hardly_be_meant_draws_a_warning(load, caplog):
    load(TOP + POOL + "[[routes]]\nremember = 'json:id'\n[[routes]]\npath = '/a'")
    assert [record.message[:21] for record in caplog.records] == [
        "no route goes to the ",
        "route 1 fits every re",
        "route 1 remembers key",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "backends = []\nparams.card = { m_minus = 1, m_plus = 2, c = 1 }",
        "[pools.big]\n[[routes]]\npool = 'big'",
        POOL + "[[routes]]\npath = '/big'\npool = 'big'\n[[routes]]\npool = 'default'",
    ],
)
def test_a_pool_may_be_empty_with_a_warning(load, caplog, text):
    load(text)
    assert ["timeouts.no_backend" in record.message for record in caplog.records] == [True]


@pytest.mark.parametrize(
    "text",
    [
        r'health.headers.A = "hush\r\nB: c"',
        r'health.headers.A = "hush\u0000"',
        'health.headers.A = "hushé"',
        'health.headers.A = ["hush"]',
        'health.headers = "A: hush"',
        'health.headers = { "A: hush" = "" }',
        'health.headers = { A = "hush", a = "hush" }',
        'health.headers.Content-Length = "hush"',
        'health.header.A = "hush"',
        '[[health]]\nheaders.A = "hush"',
        '[pools.big]\nhealth.headers = ["hush"]',
    ],
)
def test_a_bad_probe_header_is_refused_and_not_quoted(load, text):
    with pytest.raises(InputError, match="health") as raised:
        load(TOP + text)
    assert "hush" not in str(raised.value)


def test_a_probe_header_may_come_from_a_variable(load, monkeypatch, caplog):
    monkeypatch.setenv("CARDLB_HEALTH__HEADERS__AUTHORIZATION", "Bearer hush\n")
    config = load(TOP)
    assert config.health.headers["authorization"].get_secret_value() == "Bearer hush"
    assert ("hush" in repr(config) + config.model_dump_json(), caplog.text) == (False, "")


def test_the_spellings_of_a_unix_socket(load):
    config = load('backends = ["unix:/a.sock", "unix:///b.sock", "unix:8000"]')
    assert [spec.url for spec in config.backends] == ["unix:/a.sock", "unix:/b.sock", "http://unix:8000"]


def test_the_manuals_example_loads(load):
    page = (Path(__file__).parents[3] / "docs/routes.md").read_text()
    config = load(page.split("```toml")[1].split("```")[0])
    assert ([route.pool for route in config.routes].count("large"), config.pool("large").timeouts.reply) == (
        1,
        7200,
    )
