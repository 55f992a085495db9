"""`tenant`, `error_headers`, and a route's `weight`, `deadline` and `heartbeat`."""

import pytest

from cardlb import InputError, Thresholds
from cardlb_service import server
from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config
from cardlb_service.config.writer import write_params

ROUTE, TENANT = '[[routes]]\npath = "/a"\n', 'tenant = "address"\n'
POOL = '[pools.big]\nbackends = ["b:1"]\n'
TO_POOL = '[[routes]]\npool = "big"\n'
EVERYTHING = f"""
tenant = "header:X-Api-Key"
error_headers = {{ Access-Control-Allow-Origin = "*", Access-Control-Max-Age = 60, X-Shed = true }}
limits.queued_per_tenant = 5
{ROUTE}weight = 3
deadline = 30
heartbeat = 0.5
affinity = "address"
"""


def test_all_are_read_with_no_warning_and_survive_the_writer(load, tmp_path, caplog):
    load(EVERYTHING)
    write_params(tmp_path / "cardlb.toml", "default", "fcfs", Thresholds(), in_seconds=True, max_wait=9)
    config = check_servable(load_config(tmp_path / "cardlb.toml"))
    (route,) = config.routes
    assert (route.weight, route.deadline, route.heartbeat, route.affinity) == (3, 30, 0.5, "address")
    assert (config.policy, config.tenant, config.limits.queued_per_tenant) == ("fcfs", "header:X-Api-Key", 5)
    assert list(config.error_headers.values()) == ["*", "60", "true"]
    assert not caplog.text


@pytest.mark.parametrize(
    ("own", "tenant"), [("", "address"), ("tenant = false", None), ('tenant = "cookie"', "cookie")]
)
def test_a_pool_inherits_the_tenant_or_has_its_own_or_none(load, own, tenant):
    config = load(f"{TENANT}{POOL}{own}\n{TO_POOL}")
    assert config.pool("big").tenant == tenant
    assert config.needs_held_queue("big") == (tenant and "tenant is set")


def test_a_flag_beats_a_variable(cardlb, monkeypatch):
    loaded = []
    monkeypatch.setattr(server, "serve", lambda load: loaded.append(load()))
    monkeypatch.setenv("CARDLB_TENANT", "json:user")
    monkeypatch.setenv("CARDLB_LIMITS__QUEUED_PER_TENANT", "7")
    monkeypatch.setenv("CARDLB_ERROR_HEADERS", '{"Access-Control-Allow-Origin": "*"}')
    for flags in ([], ["--tenant", "address"], ["--tenant", "false"]):
        cardlb("serve", *flags)
    assert [config.tenant for config in loaded] == ["json:user", "address", None]
    assert loaded[0].limits.queued_per_tenant == 7
    assert loaded[0].error_headers == {"Access-Control-Allow-Origin": "*"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('tenant = "X-Api-Key"', "tenant: write .*address.*header:NAME"),
        ("tenant = true", "tenant: write .*header:NAME"),
        ('tenant = ["address"]', "tenant: write .*header:NAME"),
        (TENANT + 'policy = "card"', "tenant is set, but card .* use one of .*balanced.*, or drop tenant$"),
        (TENANT + 'queue = "worker"', "tenant is set, but .* use --queue proxy, or drop tenant$"),
        (f'{TENANT}policy = "lwl"\n{ROUTE}priority = 1', "or drop the priority and drop tenant$"),
        (f'{TENANT}{POOL}policy = "lwl"', "pool big: .* or set tenant = false for this pool$"),
        (ROUTE + TENANT, "tenant is a setting of a pool"),
        ("limits.queued_per_tenant = 0", "queued_per_tenant: .* 1"),
        ("queued_per_tenant = 9", r"did you mean limits.queued_per_tenant\?"),
        *((f"{name} = 3", f"{name} is a setting of a route") for name in ("weight", "deadline", "heartbeat")),
        *(
            (f"{ROUTE}merge = true\n{name} = 3", f"drop {name}$")
            for name in ("weight", "deadline", "heartbeat")
        ),
        *(
            (f"{ROUTE}{name} = {value}", rf"routes\[1\].{name}: ")
            for name in ("weight", "deadline", "heartbeat")
            for value in ("0", "-1", "inf", "nan", "true", '"soon"')
        ),
        (ROUTE + "weight = 1001", "less than or equal to 1000"),
        (ROUTE + "heartbeat = 0.01", "greater than or equal to 0.1"),
        ('error_headers = "A: b"', "write a table .*Access-Control-Allow-Origin"),
        ('error_headers = { "A b" = "c" }', "write a table"),
        ('error_headers = { A = "b\\r\\nC: d" }', "one line of printable ASCII"),
        ('error_headers = { A = "b", a = "c" }', "named twice"),
        (f'error_headers = {{ A = "{"b" * 4000}" }}', "3072 bytes"),
        *(
            (f'error_headers = {{ {name} = "1" }}', f"so drop {name}$")
            for name in (
                "Content-Length",
                "transfer-encoding",
                "Connection",
                "Content-Encoding",
                "Retry-After",
            )
        ),
        (POOL + 'error_headers = { A = "b" }', "move it to the top level"),
        (ROUTE + 'error_headers = { A = "b" }', "move it to the top level"),
    ],
)
def test_a_mistake_is_told_its_mend(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (ROUTE + "weight = 2", "weight, which has no effect: the pool default has no tenant"),
        (f"{TENANT}{ROUTE}weight = 2\nslot = false", "its weight has no effect"),
        (ROUTE + "deadline = 2\nslot = false", "its deadline has no effect"),
        ("limits.queued_per_tenant = 2", "queued_per_tenant has no effect without tenant"),
        (TENANT + "limits = { queued_per_tenant = 2, queued_requests = 2 }", "unless below"),
        (ROUTE + 'heartbeat = 1\nremember = "header:Location"', "does not get header:Location"),
    ],
)
def test_what_can_have_no_effect_is_warned_of(load, caplog, text, warning):
    load(text)
    assert warning in caplog.text


def test_a_limit_at_the_top_may_be_meant_for_another_pool(load, caplog):
    load(f"limits.queued_per_tenant = 2\n{POOL}{TENANT}{TO_POOL}")
    assert not caplog.text
