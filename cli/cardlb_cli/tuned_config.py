"""The config that `tune --out` writes: what it held before, and how to serve it."""

import json
import math
import shlex
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from cardlb import InputError, Thresholds
from cardlb.policies import get_policy
from cardlb_cli.measurements import note
from cardlb_cli.predictions import slot_settings
from cardlb_cli.workload_options import WorkloadOptions

if TYPE_CHECKING:
    from cardlb_simulator import Workload


class Present(NamedTuple):
    """What the user runs, which advice has to beat."""

    policy: str = "least-connections"
    pinned: Thresholds | None = None
    in_config: bool = False


def present_setup(
    path: Path | None, pool: str, options: WorkloadOptions, *, in_seconds: bool = True
) -> Present:
    """The policy that the config names for this pool, if it names one."""
    from cardlb_service.config.loader import load_config, read_toml

    if path is None or not path.exists():
        return Present()
    try:
        settings = load_config(path).all_pools().get(pool)
    except InputError as error:
        note(f"Warning: {error}. So the comparison is with {Present().policy}.")
        return Present()
    _, written = read_toml(path)
    name = written.get("pools", {}).get(pool, {}).get("policy", written.get("policy"))
    if settings and name is None and "card" in settings.params:
        name = "card"  # pinning its thresholds names it, too
    if settings is None or name is None:
        return Present()
    if not options.kind.is_the_papers:  # what the file's policy gives there rests on its slots
        note(f"The comparison is with {Present().policy}, though {path} names {name}.")
        return Present(in_config=True)
    given = settings.params.get(name)
    note(f"The comparison is with {name}, which {path} names.")
    if given is None or (given.unit == "seconds") != in_seconds:
        return Present(name, None, True)
    return Present(name, get_policy(name).fit(given.thresholds(), options.workers), True)


def within_max_slots_of(path: Path, pool: str, options: WorkloadOptions) -> WorkloadOptions:
    """The file's limit guards the workers, so only --max-slots may change it."""
    if options.max_slots is not None or options.kind.slots != "auto":
        return options
    most = _written_for(path, pool).get("max_slots")
    return replace(options, max_slots=most) if isinstance(most, int) else options


def write_result(path: Path, pool: str, workload: "Workload", policy: str, thresholds: Thresholds) -> bool:
    """Returns whether it pinned thresholds. Beside "auto" it pins only those that fit any pool."""
    from cardlb_service.config.writer import write_params

    written = _written_for(path, pool)
    slots = slot_settings(policy, workload, may_learn=written.get("queue") != "worker")
    if slots.get("slots") == workload._kind.slots == "auto" and "max_slots" in written:
        slots["max_slots"] = workload.max_slots
    lengths = get_policy(policy).lengths
    if slots.get("slots") == "auto" and lengths(2) != lengths(3):
        thresholds = Thresholds()
        note(f'With slots = "auto" the number of slots varies, so {policy} learns its thresholds as it runs.')
    max_wait = None if workload.max_wait == math.inf else workload.max_wait
    write_params(
        path, pool, policy, thresholds, in_seconds=workload.in_seconds, max_wait=max_wait, slots=slots
    )
    if slots:
        note(f"Setting {', '.join(f'{name} = {json.dumps(value)}' for name, value in slots.items())}.")
    pins, params = bool(thresholds.as_json()), written.get("params")
    if not pins and isinstance(params, dict) and policy in params:
        note(f"Warning: {path} still pins thresholds for {policy}. Remove them to get what was simulated.")
    return pins


def _written_for(path: Path, pool: str) -> dict[str, Any]:
    """The pool's settings as the file has them, with those that it takes from the top level."""
    from cardlb_service.config.loader import read_toml
    from cardlb_service.config.routes import DEFAULT_POOL

    written = read_toml(path)[1] if path.is_file() else {}
    if pool == DEFAULT_POOL:
        return written
    return {**written, "params": {}, **written.get("pools", {}).get(pool, {})}


def how_to_serve(path: Path, pool: str) -> str:
    """--backend replaces the default pool's backends, so it is advised only where that pool has none."""
    from cardlb_service.config.checks import check_servable
    from cardlb_service.config.loader import load_config
    from cardlb_service.config.routes import DEFAULT_POOL

    command, whose = f"cardlb serve --config {shlex.quote(str(path))}", ""
    try:
        config = load_config(path)
        if config.pools:
            whose = f"The result is the pool {pool}'s. "
        if pool == DEFAULT_POOL and not config.backends:
            return f"{whose}Use it with: {command} --backend URL ..."
        missing = [] if config.pool(pool).backends else ["its backends"]
        if pool != DEFAULT_POOL and all(route.pool != pool for route in config.routes):
            missing.append(f'a [[routes]] table with pool = "{pool}"')
        if missing:
            return f"{whose}Add {' and '.join(missing)}, then use it with: {command}"
        check_servable(config)
    except InputError as error:
        return f"{whose}It cannot be served yet: {error}. Then use it with: {command}"
    return f"{whose}Use it with: {command}"
