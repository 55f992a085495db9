"""Builds a Config from flags, `CARDLB_*` variables and a TOML file, in that order of precedence."""

import codecs
import difflib
import json
import logging
import os
import re
import tomllib
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from cardlb import InputError
from cardlb_service.config.routes import Route
from cardlb_service.config.settings import Config, PoolSettings

MAX_FILE_BYTES = 16 * 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OF_A_ROUTE = (
    "retry", "priority", "weight", "deadline", "heartbeat", "slot", "form", "affinity", "remember", "merge",
    "websocket",
)  # fmt: skip


class _Variables(Config, BaseSettings):
    model_config = SettingsConfigDict(env_prefix="CARDLB_", env_nested_delimiter="__", env_ignore_empty=True)


class _Environment(EnvSettingsSource):
    def decode_complex_value(self, field_name: str, field: FieldInfo, value: Any) -> Any:
        # A list may be JSON, or words with commas between, which Config splits.
        return json.loads(value) if str(value).lstrip().startswith(("[", "{")) else value


def load_config(path: Path | None, flags: Mapping[str, Any] | None = None) -> Config:
    """Flags that are None count as not given."""
    try:
        variables = _Environment(_Variables)()
    except SettingsError as error:
        raise InputError(f"a CARDLB_* variable is not valid JSON: {error}") from None
    _warn_of_misspelt_variables()
    settings = read_toml(path)[1] if path else {}
    for layer in (variables, {name: value for name, value in (flags or {}).items() if value is not None}):
        settings = _merge(settings, layer)
    try:
        return Config.model_validate(settings)
    except ValidationError as error:
        raise InputError(f"bad setting: {describe_problems(error.errors())}") from None


def describe_problems(problems: Sequence[Mapping[str, Any]]) -> str:
    """pydantic's first findings, on one line."""
    return "; ".join(map(_describe, problems[:5]))


def read_toml(path: Path) -> tuple[str, dict[str, Any]]:
    """The text of a file, however it was saved, and its settings."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path} is over {MAX_FILE_BYTES >> 20} MiB, too large for a config")
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    text = raw.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    try:
        settings = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}{_hint(text, error)}") from None
    # A legacy code page does no harm in a comment, but in a value it would change a name.
    if "\ufffd" in repr(settings):
        raise InputError(f"{path} has a value that is not UTF-8: save the file as UTF-8")
    return text, settings


def _hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    """For bare words, and marks that come with copied text. It quotes no line, which may hold a secret."""
    if not (place := re.search(r"at line (\d+), column (\d+)", str(error))):
        return ""
    rest = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :]
    if rest.startswith("```"):
        return ": delete the ``` lines around the settings"
    if rest and not rest[0].isascii():
        name = unicodedata.name(rest[0], "unnamed").lower()
        return f": replace the character there, U+{ord(rest[0]):04X} ({name}), with plain ASCII"
    if str(error).startswith("Invalid value") and rest[:1].isalpha():
        return ': put a word in quotes, as in slots = "auto", and write true and false in lower case'
    return ""


def _warn_of_misspelt_variables() -> None:
    """Only a warning, since platforms set such variables too, as Kubernetes does for a service's name."""
    known = ["CONFIG", *(name.upper().replace(".", "__") for name in _setting_names())]
    for variable in os.environ:
        name = variable.removeprefix("CARDLB_")
        if (
            name != variable
            and name not in known
            and not name.startswith(("HEALTH__HEADERS__", "ERROR_HEADERS__"))
            and (close := difflib.get_close_matches(name, known, 1, 0.8))
        ):
            logging.getLogger("cardlb").warning(
                "%s is not a setting: did you mean CARDLB_%s?", variable, close[0]
            )


def _merge(base: Mapping[str, Any], over: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for name, value in over.items():
        nested = isinstance(value, dict) and isinstance(merged.get(name), dict)
        merged[name] = _merge(merged[name], value) if nested else value
    return merged


def _describe(problem: Mapping[str, Any]) -> str:
    parts = [part for part in problem["loc"] if part != "[key]"]
    if parts[:1] == ["routes"] and len(parts) > 1:  # counted from 1, as people count their tables
        parts = [f"routes[{parts[1] + 1}]", *(part for part in parts[2:] if isinstance(part, str))]
    place = ".".join(map(str, parts))
    place = place if place.isprintable() else repr(place)
    if problem["type"] == "extra_forbidden":
        nested = len(problem["loc"]) > 2 and problem["loc"][0] in ("pools", "routes")
        inner = ".".join(map(str, problem["loc"][2:])) if nested else place
        model: type[BaseModel] = (
            Config if not nested else Route if problem["loc"][0] == "routes" else PoolSettings
        )
        if nested and problem["loc"][0] == "pools" and inner in Config.model_fields:
            return f"{place} is not a setting of a pool: move it to the top level, above every [table]"
        if model is not Route and inner == "slot" and not isinstance(problem["input"], bool):
            return f"{place} is not a setting (did you mean slots?)"
        if model is not Route and (inner in _OF_A_ROUTE or (inner == "task" and "timeouts" not in parts)):
            return f"{place} is a setting of a route: put it under [[routes]]"
        if model is Route and inner in PoolSettings.model_fields and inner != "retries":
            return f"{place} is a setting of a pool, and not of a route"
        if model is Route and inner in Config.model_fields and inner != "retries":
            return f"{place} is not a setting of a route: move it to the top level, above every [table]"
        if "backends" in parts[-3:-2] and parts[-1] in PoolSettings.model_fields:
            return f"{place} is a setting of a pool, and not of one backend: put it beside `backends`"
        if model is PoolSettings and isinstance(problem["input"], dict) and "backends" in problem["input"]:
            return f'{place} is not a setting: a name with a dot needs quotes, as in [pools."{place[6:]}"]'
        if model is Route and inner.startswith("task."):
            return f"{place} is not a setting: a task has only poll and done"
        names, last = _setting_names(model), inner.rpartition(".")[2]
        if inner == f"{last}.{last}":
            return f"{place} is not a setting: under [{last}], leave out the `{last}.` before a name"
        if model is Config and last != inner and last in names:
            return f"{place} is not a setting: move {last} to the top level, above every [table]"
        close = [name for name in names if name.rpartition(".")[2] == last]
        close = close if len(close) == 1 else difflib.get_close_matches(inner, names, n=1)
        return f"{place} is not a setting" + (f" (did you mean {close[0]}?)" if close else "")
    message = str(problem["msg"]).removeprefix("Value error, ")
    if problem["type"] == "string_pattern_mismatch" and place.endswith("health.path"):
        message = "a path starts with / and has no spaces"
    secret = place in ("admin_token", "redis") or "headers" in f"{place} {problem['input']!r}"
    if problem["type"] not in ("value_error", "missing", "too_short") and not secret:
        message += f", not {problem['input']!r:.60}"
    return f"{place}: {message}" if place else message


def _setting_names(model: type[BaseModel] = Config) -> list[str]:
    names = [field.alias or name for name, field in model.model_fields.items()]
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            names += [f"{name}.{inner}" for inner in type(field.default).model_fields]
    return names
