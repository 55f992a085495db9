"""Writes tuned thresholds into a config file, keeping whatever else the file holds."""

import os
from pathlib import Path
from typing import Any

import tomlkit

from cardlb import InputError, Thresholds
from cardlb_service.config.atomic_file import replace_file
from cardlb_service.config.loader import read_toml
from cardlb_service.config.settings import FORMAT_VERSION


def check_target(path: Path) -> None:
    """Raise now what `write_params` would raise after the tuning."""
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: name a file in a folder that exists and is writable")
    _existing(path)


def write_params(
    path: Path, policy: str, thresholds: Thresholds, *, in_seconds: bool, max_wait: float | None
) -> None:
    document = _existing(path)
    document["format_version"] = FORMAT_VERSION
    document["policy"] = policy
    if max_wait is not None and in_seconds:
        document["max_wait"] = max_wait
    lists = {name: list(values) for name, values in vars(thresholds).items() if values}
    unit: dict[str, Any] = {} if in_seconds else {"unit": "tags"}
    if lists:
        document.setdefault("params", tomlkit.table(is_super_table=True))[policy] = lists | unit
    try:
        replace_file(path, tomlkit.dumps(document).encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _existing(path: Path) -> tomlkit.TOMLDocument:
    if not path.is_file():
        return tomlkit.document()
    try:
        text, settings = read_toml(path)
    except InputError as error:
        raise InputError(f"{error}. It was left as it is: choose another --out") from None
    if settings.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"{path} is in another format version: choose another --out")
    return tomlkit.parse(text)
