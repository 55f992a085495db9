"""The two comparisons that these tests make. Both pass an addition, and fail a removal or a rename."""

import json

import pytest

_TYPES = {dict: "object", list: "list", str: "string", bool: "boolean", int: "number", float: "number"}


def read_json(path):
    return json.loads(path.read_text())


def fields(value, path=""):
    """A line for each field of a JSON value, such as `.results[].mean number`. A null has no type."""
    lines = {f"{path} {_TYPES.get(type(value), '')}".strip()} if path else set()
    if isinstance(value, dict):
        lines = lines.union(*(fields(inner, f"{path}.{name}") for name, inner in value.items()))
    elif isinstance(value, list):
        lines = lines.union(*(fields(inner, f"{path}[]") for inner in value))
    return lines


def labelled(label, lines):
    return {f"{label} {line}" for line in lines}


def lost(pinned_file, lines):
    """The pinned lines that are gone. A field that was null may have any type now."""
    pinned = pinned_file.read_text().splitlines()
    assert pinned, f"{pinned_file.name} pins nothing"
    kept = {*lines, *(line.rpartition(" ")[0] for line in lines)}
    return [line for line in pinned if line not in kept]


def changed(then, now, rel=1e-9, path=""):
    """Where `now` lacks a value of `then`, or has another one. It may have more keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        gone = [f"{path}.{key} is gone" for key in then if key not in now]
        pairs = {f"{path}.{key}": (then[key], now[key]) for key in then if key in now}
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        gone, pairs = [], {f"{path}[{n}]": pair for n, pair in enumerate(zip(then, now, strict=True))}
    else:
        expected = pytest.approx(then, rel=rel) if isinstance(then, float) else then
        return [] if now == expected else [f"{path} was {then!r}, and is {now!r}"]
    return gone + [change for inner, pair in pairs.items() for change in changed(*pair, rel, inner)]
