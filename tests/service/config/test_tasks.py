"""A route's `task` and `websocket`, and `timeouts.task`."""

import pytest

from cardlb import InputError, Thresholds
from cardlb_service.config.loader import load_config
from cardlb_service.config.writer import write_params

POLLS = '[[routes]]\npath = "/tasks/*"\naffinity = "path:2"\nslot = false\n'
SOCKETS = '[[routes]]\npath = "/session"\nwebsocket = "job"\n'
ROUTE = '[[routes]]\npath = "/tasks"\n'
SUBMITS = f'{ROUTE}remember = "json:id"\n'
POLL = 'poll = "/tasks/{id}"'
TASK = f"{SUBMITS}task = {{ {POLL} }}\n"
LAYOUTS = [
    f'task = {{ {POLL}, done = {{ state = ["done", 3], "{{id}}.ok" = true }} }}\n',
    f'task.{POLL}\ntask.done.state = ["done", 3]\ntask.done."{{id}}".ok = true\n',
    f'[routes.task]\n{POLL}\n[routes.task.done]\nstate = ["done", "3"]\n"{{id}}" = {{ ok = "true" }}\n',
]


@pytest.mark.parametrize("pool", ["default", "big"])
@pytest.mark.parametrize("task", LAYOUTS)
def test_all_are_read_with_no_warning_and_survive_the_writer(load, tmp_path, caplog, task, pool):
    before = load(f"timeouts.task = 90\n{POLLS}{SOCKETS}{SUBMITS}{task}")
    assert not caplog.text
    write_params(tmp_path / "cardlb.toml", pool, "fcfs", Thresholds(), in_seconds=True, max_wait=9)
    config = load_config(tmp_path / "cardlb.toml")
    _, sockets, submits = config.routes
    assert (config.routes, config.timeouts.task, sockets.websocket) == (before.routes, 90, "job")
    assert submits.task.poll == "/tasks/{id}"
    assert submits.task.done == {"state": ["done", "3"], "{id}.ok": ["true"]}


def test_a_task_gets_an_hour_unless_its_pool_says_otherwise(load):
    config = load(f'{TASK}{POLLS}[pools.big]\nbackends = ["b:1"]\ntimeouts.task = 5\n')
    assert (config.timeouts.task, config.pool("big").timeouts.task, config.routes[0].task.done) == (
        3600,
        5,
        {},
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{ROUTE}task = {{ {POLL} }}", 'add remember = "json:id"'),
        (f"{TASK}slot = false", "task keeps a job in its slot: drop slot"),
        (f'{TASK}websocket = "job"', "a route each"),
        (f"{TASK}merge = true", "merge .* drop remember"),
        (f"{SOCKETS}slot = false", "websocket keeps a job in its slot: drop slot"),
        (f"{SOCKETS}merge = true", "drop websocket"),
        *((f"{ROUTE}websocket = {value}", "websocket: .*job") for value in ("true", '"jobs"')),
        *((f"{SUBMITS}task = {value}", "task: write a table, as in") for value in ("true", '"/tasks/{id}"')),
        (f"{SUBMITS}task = {{}}", r"task\.poll"),
        (f"{SUBMITS}task = {{ {POLL}, don = {{ a = 1 }} }}", "a task has only poll and done"),
        *(
            (f'{SUBMITS}task.poll = "{poll}"', r"task\.poll: write the path to poll with \{id\}")
            for poll in (
                "/tasks",
                "tasks/{id}",
                "http://a/{id}",
                "/{task_id}",
                "/{id}/{x}",
                "/a b/{id}",
                "/#{id}",
            )
        ),
        *(
            (f"{SUBMITS}task = {{ {POLL}, done = {done} }}", r"task\.done: name the fields")
            for done in ('"done"', '["done"]', "true", "{ a = {} }")
        ),
        *(
            (f"{SUBMITS}task = {{ {POLL}, done = {{ a = {patterns} }} }}", r"task\.done\.a")
            for patterns in ("[]", '[["b"]]', "2026-01-01")
        ),
        (f"task = {{ {POLL} }}", "task is a setting of a route"),
        ('websocket = "job"', "websocket is a setting of a route"),
        *((f"timeouts.task = {seconds}", r"timeouts\.task: ") for seconds in ("0", "nan", '"soon"')),
    ],
)
def test_a_mistake_is_named_with_its_mend(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f"{TASK}priority = 1\n{POLLS}", "its priority puts none before another"),
        (f'tenant = "address"\n{TASK}weight = 2\n{POLLS}', "its weight puts none before another"),
        (f'slots = "auto"\n{TASK}{POLLS}', "give slots a number"),
        (TASK, "no route to the pool default has an affinity"),
    ],
)
def test_what_has_no_effect_is_warned_of(load, caplog, text, warning):
    load(text)
    assert warning in caplog.text
