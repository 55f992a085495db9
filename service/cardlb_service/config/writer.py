"""Writes tuned thresholds into a config file, keeping whatever else the file holds."""

import contextlib
import os
import tomllib
from collections.abc import Callable, Mapping, MutableMapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from cardlb import InputError, Thresholds
from cardlb_service.config.atomic_file import replace_file
from cardlb_service.config.loader import read_toml
from cardlb_service.config.routes import DEFAULT_POOL
from cardlb_service.config.settings import FORMAT_VERSION, TAGGED_POLICY, check_pool_name

Keys = tuple[str, ...]


def check_target(path: Path, pool: str) -> None:
    """Raise now what `write_params` would raise after the tuning."""
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: name a file in a folder that exists and is writable")
    try:
        check_pool_name(pool)
    except ValueError as error:
        raise InputError(f"--pool {error}") from None
    _edited(path, pool, "card", {"size_cuts": [1.0]}, {})


def write_params(
    path: Path,
    pool: str,
    policy: str,
    thresholds: Thresholds,
    *,
    in_seconds: bool,
    max_wait: float | None,
    slots: Mapping[str, int | str] | None = None,
) -> None:
    """`slots` has that setting and any that go with it."""
    params: dict[str, Any] = {name: list(values) for name, values in vars(thresholds).items() if values}
    if params and not in_seconds:
        params["unit"] = "tags"
    wait = {"max_wait": max_wait} if in_seconds and max_wait is not None else {}
    text = _edited(path, pool, policy, params, {**wait, **(slots or {})})
    try:
        replace_file(path, text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _edited(path: Path, pool: str, policy: str, params: dict[str, Any], settings: Mapping[str, Any]) -> str:
    place: Keys = () if pool == DEFAULT_POOL else ("pools", pool)
    changes: dict[Keys, Any] = {("format_version",): FORMAT_VERSION, (*place, "policy"): policy}
    changes |= {(*place, name): value for name, value in settings.items()}
    if params:
        changes[*place, "params", policy] = params
    text = _existing(path)
    if not place and policy == TAGGED_POLICY and params and _leaves_pools_to_choose(tomllib.loads(text)):
        del changes["policy",]  # its thresholds name it for this pool alone, and the others would inherit it
    for keys, value in changes.items():
        if (changed := _with(text, keys, value)) is None:
            raise InputError(
                f"cannot set {'.'.join(keys)} in {path}, so it was left as it is: "
                f"write {'.'.join(keys[:-1])} as one [table], or choose another --out"
            )
        text = changed
    return text


def _leaves_pools_to_choose(settings: dict[str, Any]) -> bool:
    return "policy" not in settings and bool(settings.get("pools"))


def _with(text: str, keys: Keys, value: Any) -> str | None:
    """The text with one setting changed and no other, or None.

    Among dotted keys tomlkit can put a header where it takes in the lines below, so each try is read back.
    """
    wanted = tomllib.loads(text)
    if not _put(wanted, keys, value, dict):
        return None
    for new_table in (tomlkit.table, tomlkit.inline_table):
        with contextlib.suppress(TOMLKitError, ValueError):
            document = tomlkit.parse(text)
            _put(document, keys, value, new_table)
            if tomllib.loads(changed := tomlkit.dumps(document)) == wanted:
                return changed
    return None


def _put(table: Any, keys: Keys, value: Any, new_table: Callable[[], Any]) -> bool:
    """False if something that is no table stands in the way."""
    if not isinstance(table, MutableMapping):
        return False
    key, inner = keys[0], keys[1:]
    if inner and key in table:
        return _put(table[key], inner, value, new_table)
    if inner or isinstance(value, dict):
        made = new_table()
        if inner:
            _put(made, inner, value, new_table)
        else:
            made.update(value)
        value = made
    table[key] = value
    return True


def _existing(path: Path) -> str:
    if not path.is_file():
        return ""
    try:
        text, settings = read_toml(path)
    except InputError as error:
        raise InputError(f"{error}. It was left as it is: choose another --out") from None
    if settings.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{path} is in another format version: choose another --out")
    return text
