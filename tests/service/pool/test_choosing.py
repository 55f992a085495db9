"""With no policy named, a pool chooses: card for tagged traffic, and balanced for the rest."""

import itertools
import random

import pytest

from cardlb import InputError, Thresholds
from cardlb_cli.status import _print_pool
from cardlb_service.config.checks import check_servable
from cardlb_service.config.loader import load_config
from cardlb_service.config.settings import Config, PoolSettings
from cardlb_service.config.writer import write_params
from cardlb_service.pool.choosing import Chooser
from tests.service.pool.bench import Bench
from tests.service.rig import Rig, until

CARDS = {"size_cuts": [1, 2], "work_limits": [3]}
BALANCEDS = {"size_cuts": [1, 2], "work_limits": [1, 1, 1, 0]}
UNTUNED = {"learning": {"tune": False}}


def choices(tags):
    """The policy after each job."""
    chooser, settings, policies = Chooser(), PoolSettings(), []
    for jobs, tagged in enumerate(itertools.accumulate(tags), start=1):
        chooser.observe(jobs, tagged)
        policies.append(chooser.decide(settings).policy)
    return policies


def runs(policies):
    return [(policy, len(list(run))) for policy, run in itertools.groupby(policies)]


@pytest.mark.parametrize("share", [0.1, 0.3, 0.5, 0.55, 0.65, 0.75, 0.9, 0.97])
def test_a_steady_mix_gets_a_steady_answer(share):
    for seed in range(5):
        rng = random.Random(seed)
        policies = choices([rng.random() < share for _ in range(10_000)])
        assert len(runs(policies)) <= 4
        assert share in (0.55, 0.65, 0.75) or set(policies[300:]) == {"card" if share > 0.8 else "balanced"}


@pytest.mark.parametrize("burst", [20, 100, 300, 1000])
def test_bursts_of_each_kind_in_turn_come_to_be_seen_as_a_mix(burst):
    policies = choices([job // burst % 2 for job in range(20_000)])
    assert set(policies[8000:]) == {"balanced"}


def test_the_choice_follows_a_real_change_and_outgrows_a_stray_first_request():
    policies = choices([False] + [True] * 2999 + [False] * 3000 + [True] * 3000)
    assert runs(policies) == [("balanced", 9), ("card", 3081), ("balanced", 3059), ("card", 2851)]


async def test_a_waiting_queue_comes_through_a_change_each_way():
    bench = Bench(**UNTUNED)
    waiting = []
    for kind, policy in [(0, "card"), (-1, "balanced"), (0, "card")]:
        for _ in range(250):
            bench.now += 0.001
            waiting.append(bench.submit(kind=kind, tag=1.0 if kind >= 0 else None))
        await bench.advance(0.001)
        assert (bench.pool.dispatcher.policy.name, bench.pool.outstanding) == (policy, len(waiting))
    order = []
    while bench.running:
        order.append(waiting.index(ticket := next(iter(bench.running))))
        bench.finish(ticket)
    assert sorted(order) == list(range(750))
    assert max(abs(place - number) for place, number in enumerate(order)) <= 2
    await bench.pool.close()


async def start(rig, **settings):
    backends = [await rig.backend(), await rig.backend()]
    await rig.start(*backends, **UNTUNED | settings)
    return backends


async def seen(rig, **params):
    state = await rig.state(**params)
    return state["policy"], state["acting_as"], state["reason"]


async def send(rig, count, **options):
    client = await rig.connect()
    for _ in range(count):
        assert (await client.send("POST", "/", body=b"job", **options).reply()).status == 200


async def test_untagged_traffic_gets_balanced_from_its_first_job(rig, caplog, capsys):
    caplog.set_level("INFO", "cardlb")
    backends = await start(rig)
    assert await seen(rig) == ("card", "lwl", "no request has come yet")
    for backend in backends:
        backend.gate.clear()
    clients = [await rig.submit("POST", "/", body=b"job")]
    assert rig.proxy.pool.dispatcher.policy.name == "balanced"
    clients += [await rig.submit("POST", "/", body=b"job") for _ in range(4)]
    assert len(list(rig.proxy.pool.dispatcher.held)) == 3
    assert await seen(rig) == ("card", "balanced", "too few requests carry a size tag")
    _print_pool("cardlb", await rig.state())
    assert capsys.readouterr().out.splitlines()[1:3] == [
        "Policy card, acting as balanced, in order of arrival until it has thresholds",
        "No policy is named, so balanced was chosen: too few requests carry a size tag.",
    ]
    for backend in backends:
        backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * 5
    await send(rig, 50)
    await until(lambda: rig.proxy.pool.dispatcher.acting.name == "balanced")
    assert rig.proxy.pool.learning.plan.recent.policy == "balanced"  # what the twin replays
    assert 'cardlb_info{policy="card"' in (await rig.admin.get("/metrics")).text
    assert caplog.text.count("no policy is named, so card acts as balanced: too few requests") == 1


@pytest.mark.parametrize(
    ("size", "target", "tag"),
    [
        ({}, "/", 0),
        ({"query": "n"}, "/?n=2", None),
        ({"json_field": "n"}, "/", None),
        ({"content_length": True}, "/", None),
        ({"routes": [{"path": "/*", "size": 1}]}, "/", None),
    ],
)
async def test_a_tag_from_any_source_gets_card(rig, size, target, tag):
    await start(rig, size=size)
    assert (await rig.ask("POST", target, size=tag, body=b'{"n": 3}')).status == 200
    assert await seen(rig) == ("card", "lwl", "requests carry size tags")


@pytest.mark.parametrize(
    ("settings", "wanted"),
    [
        ({"policy": "card"}, ("card", "lwl", None)),
        ({"params": {"card": CARDS}}, ("card", "card", None)),
        ({"policy": "balanced"}, ("balanced", "fcfs", None)),
        ({"queue": "worker"}, ("card", "lwl", "with queue = worker, the proxy cannot hold jobs")),
    ],
)
async def test_what_is_named_is_obeyed(rig, settings, wanted):
    await start(rig, **settings)
    await send(rig, 12)
    rig.skip(0)
    assert await seen(rig) == wanted


def test_a_flag_a_variable_or_the_top_level_names_it(tmp_path, monkeypatch):
    path = tmp_path / "cardlb.toml"
    path.write_text('[pools.a]\n[pools.b]\npolicy = "card"\n')

    def named(**flags):
        return [pool.names_policy for pool in load_config(path, flags).all_pools().values()]

    assert (named(policy=None), named(policy="card")) == ([False, False, True], [True] * 3)
    with monkeypatch.context() as patch:
        patch.setenv("CARDLB_POLICY", "card")
        assert named() == [True] * 3
    write_params(path, "default", "card", Thresholds([1, 2], [3]), in_seconds=True, max_wait=None)
    assert named() == [True, False, True]


async def test_only_a_put_that_names_a_policy_names_it_and_a_reload_undoes_that(rig):
    await start(rig)
    await send(rig, 1)
    for change, acting_as, pinned in [
        ({}, "balanced", False),
        ({"params": BALANCEDS}, "balanced", True),
        ({"params": None}, "balanced", False),
        ({"policy": "card", "params": BALANCEDS}, "balanced", True),
        ({"params": None}, "balanced", False),
        ({"params": CARDS}, "card", True),
        ({"params": None}, "balanced", False),
        ({"policy": "card"}, "lwl", False),
    ]:
        reply = (await rig.admin.put("/v1/policy", json=change)).json()
        assert (reply["policy"], reply["pinned"], (await seen(rig))[1]) == ("card", pinned, acting_as)
    rig.server.commands.reload()
    assert (await seen(rig))[1] == "balanced"
    added = await rig.admin.post("/v1/backends", json={"url": (await rig.backend()).url})
    assert (added.is_success, (await seen(rig))[1]) == (True, "balanced")


async def test_each_pool_chooses_for_itself_and_a_priority_gets_a_held_queue(rig):
    pools = {name: {"backends": [(await rig.backend()).url]} for name in ("plain", "ranked")}
    routes = [{"path": "/ranked", "pool": "ranked", "priority": 1}, {"path": "/plain", "pool": "plain"}]
    await start(rig, pools=pools, routes=routes)
    for target, size in [("/", 1), ("/plain", None), ("/ranked", 1)]:
        assert (await rig.ask("GET", target, size=size)).status == 200
    assert [pool["acting_as"] for pool in (await rig.state())["pools"]] == ["lwl", "balanced", "balanced"]
    assert (await seen(rig, pool="ranked"))[2] == "route 1 has a priority, which needs a held queue"
    del routes[0]["priority"]
    rig.server.commands.reload()
    assert (await seen(rig, pool="ranked"))[1:] == ("lwl", "requests carry size tags")


@pytest.mark.parametrize(
    ("settings", "cause"), [({"queue": "worker"}, "queue = worker"), ({"params": {"card": CARDS}}, "card")]
)
def test_a_priority_is_refused_where_no_queue_can_be_held(settings, cause):
    with pytest.raises(InputError, match=f"route 1 has a priority, but {cause}"):
        check_servable(Config(backends=["a:1", "b:1"], routes=[{"priority": 1}], **settings))


@pytest.mark.parametrize(("size", "policy"), [(None, "balanced"), (1, "card")])
async def test_the_choice_holds_after_a_restart(rig, tmp_path, size, policy):
    learning = {"tune": False, "state_file": tmp_path / "state"}
    first = Rig()
    try:
        await start(first, learning=learning)
        await send(first, 10, size=size)
        for _ in range(30):  # two thirds are tagged, which by itself would leave the choice open
            await send(first, 1)
            await send(first, 2, size=1)
    finally:
        await first.close()
    await start(rig, learning=learning)
    await send(rig, 1, size=None if size else 1)
    rig.skip(0)
    assert rig.proxy.pool.learning.plan.recent.policy == rig.proxy.pool.dispatcher.policy.name == policy


async def test_replicas_make_one_choice_from_the_traffic_of_all(replicas, caplog):
    leader, follower = await replicas(2, 2, "proxy", **UNTUNED)
    for backend in leader.backends:
        backend.gate.set()

    def all_run(policy):
        return {each.proxy.pool.dispatcher.policy.name for each in (leader, follower)} == {policy}

    await send(follower, 20)
    await until(lambda: all_run("balanced"))
    await until(lambda: leader.proxy.pool.shared._leader.arbiter._dispatcher.policy.name == "balanced")
    await send(leader, 100, size=1)
    await until(lambda: all_run("card"))
    await send(follower, 110)
    await until(lambda: all_run("balanced"))
    leader.server.stop()
    await until(lambda: follower.proxy.pool.shared.learning.leader)
    await send(follower, 1, size=1)
    assert (await seen(follower))[1] == "balanced"
    assert "give all one policy" not in caplog.text


async def test_a_follower_runs_what_its_leader_names_and_chooses_once_it_leads(replicas):
    leader, follower = await replicas(2, 2, "proxy", **UNTUNED)
    for backend in leader.backends:
        backend.gate.set()
    await leader.admin.put("/v1/policy", json={"policy": "card"})
    await send(follower, 20)
    await until(lambda: follower.proxy.pool.learning.jobs == 20)
    assert await seen(follower) == ("card", "lwl", "the leading replica runs it")
    leader.server.stop()
    await until(lambda: follower.proxy.pool.dispatcher.policy.name == "balanced")
