"""The config that `tune --out` writes: what it held before, and how to serve it."""

import shlex
from pathlib import Path
from typing import NamedTuple

from cardlb import InputError, Thresholds
from cardlb.policies import get_policy
from cardlb_cli.measurements import note


class Present(NamedTuple):
    """What the user runs, which advice has to beat."""

    policy: str = "least-connections"
    pinned: Thresholds | None = None
    in_config: bool = False


def present_setup(path: Path | None, pool: str, workers: int, *, in_seconds: bool = True) -> Present:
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
    given = settings.params.get(name)
    note(f"The comparison is with {name}, which {path} names.")
    if given is None or (given.unit == "seconds") != in_seconds:
        return Present(name, None, True)
    return Present(name, get_policy(name).fit(given.thresholds(), workers), True)


def write_policy(path: Path, pool: str, policy: str, max_wait: float | None) -> None:
    from cardlb_service.config.loader import read_toml
    from cardlb_service.config.routes import DEFAULT_POOL
    from cardlb_service.config.writer import write_params

    write_params(path, pool, policy, Thresholds(), in_seconds=True, max_wait=max_wait)
    note(f"Wrote the policy to {path}; thresholds are learned online. {how_to_serve(path, pool)}")
    _, settings = read_toml(path)
    params = (settings if pool == DEFAULT_POOL else settings["pools"][pool]).get("params")
    if isinstance(params, dict) and policy in params:
        note(f"Warning: {path} still pins thresholds for {policy}. Remove them to get what was simulated.")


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
