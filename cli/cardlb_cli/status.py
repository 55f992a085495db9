"""`cardlb status`"""

import json
from typing import Annotated, Any

from typer import Argument, Option

from cardlb import InputError
from cardlb_cli.measurements import print_table
from cardlb_cli.predictions import figure
from cardlb_cli.workload_options import Json


def status(
    url: Annotated[
        str | None, Argument(help="The admin port's address, if it is not on this machine.")
    ] = None,
    admin_port: Annotated[int, Option(envvar="CARDLB_ADMIN_PORT")] = 8081,
    token: Annotated[str | None, Option(envvar="CARDLB_ADMIN_TOKEN", help="The admin token, if any.")] = None,
    as_json: Json = False,
) -> None:
    """Print the state of a running proxy."""
    url = url or f"127.0.0.1:{admin_port}"
    state = _fetch((url if "://" in url else f"http://{url}").rstrip("/"), token)
    if as_json:
        print(json.dumps(state))
        return
    condition = "draining" if state["draining"] else "ready" if state["ready"] else "not ready"
    print(f"cardlb is {condition}: {state['outstanding']} outstanding, {state['waiting']} waiting")
    if state["params"]:
        print(f"Policy {state['policy']}, thresholds: {state['source']}")
    elif state["acting_as"] != state["policy"]:
        print(f"Policy {state['policy']}, acting as {state['acting_as']} until thresholds do better")
    else:
        print(f"Policy {state['policy']}")
    for name, values in (state["params"] or {}).items():
        print(f"  {name}, s: {', '.join('inf' if value is None else figure(value) for value in values)}")
    if (learning := state["learning"])["accuracy"] and learning["load"]:
        accuracy = learning["accuracy"]
        print(
            f"Load {learning['load']:.2f}. Estimates match the times at r = {accuracy['correlation']:.2f}, "
            f"and half are within a factor of {accuracy['typical_error']:.2f}."
        )
    if (shared := state["shared"]) and shared["connected"]:
        print(f"Sharing a ledger of {shared['outstanding']} jobs among {shared['replicas']} replicas.")
    elif shared:
        print(f"Serving from its own view, since Redis is out of reach: {shared['trouble']}")
    backends = state["backends"]
    print_table(
        ["Backend", "state", "slots", "speed", "jobs", "work, s"],
        [
            [b["url"], _word(b), str(b["slots"]), f"{b['speed']:.2f}", str(b["jobs"]), f"{b['work']:.3f}"]
            for b in backends
        ],
    )
    for backend in backends:
        if backend["trouble"]:
            print(f"{backend['url']}: {backend['trouble']}")


def _word(backend: dict[str, Any]) -> str:
    return "drained" if not backend["enabled"] else "up" if backend["healthy"] else "down"


def _fetch(url: str, token: str | None) -> Any:
    import httpx

    headers = {b"Authorization": f"Bearer {token}".encode()} if token else {}
    try:
        reply = httpx.get(f"{url}/v1/state", headers=headers, trust_env=False)
    except (httpx.HTTPError, httpx.InvalidURL, OverflowError) as error:
        raise InputError(
            f"no answer from {url} ({error}): start cardlb serve, or give --admin-port"
        ) from None
    if reply.status_code in (401, 403):
        raise InputError(f"{url} refused ({reply.status_code}): give its admin token with --token")
    try:
        if "outstanding" in (state := reply.json()):
            return state
    except (ValueError, TypeError):
        pass
    raise InputError(f"{url} is not cardlb's admin port: give that one with --admin-port")
