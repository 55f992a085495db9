"""Reads recorded requests: one JSON object a line, with what was sent and, if known, how long it took."""

import base64
import json
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np

from cardlb.distributions import Floats
from cardlb.errors import InputError
from cardlb_simulator.traces.source import read_text

_KEYS = ("method", "target", "content_type", "body", "body_base64", "seconds")
_EXAMPLE = '{"method": "GET", "target": "/path?a=1", "seconds": 0.25}'
_METHOD = re.compile("[A-Za-z][A-Za-z_-]*")
_ORIGIN = re.compile("https?://[^/?#]*/?", re.IGNORECASE)
_HEADER_VALUE = re.compile("[\t -~]*")
_VISIBLE_ASCII = bytes(range(0x21, 0x7F))
_MAX_SECONDS = 1e9  # so that sums and squares stay finite
_SHOWN = 40


class Request(NamedTuple):
    """The first three are safe to write into an HTTP head. An absent type or body is empty."""

    method: bytes
    target: bytes
    content_type: bytes
    body: bytes


@dataclass(frozen=True, eq=False)
class Recorded:
    """Requests in the file's order. `notes` tells the user, in sentences, how the file was understood."""

    requests: tuple[Request, ...]
    seconds: Floats | None = None
    notes: tuple[str, ...] = ()


def read_requests(source: str | Path, *, encoding: str | None = None) -> Recorded:
    """The source "-" is standard input. The first bad line raises InputError."""
    notes: list[str] = []
    try:
        data = read_text(source, encoding, notes)
    except InputError as error:
        raise InputError(re.sub(r"--trace( -|$)", r"--requests\1", str(error))) from None
    name = "standard input" if source == "-" else repr(str(source))
    requests: list[Request] = []
    times_s: list[float] = []
    other_keys: set[str] = set()
    for number, line in enumerate(data.split(b"\n"), 1):
        if not (text := line.decode().strip()) or text.startswith("#"):
            continue
        try:
            fields = _fields(text)
            request, seconds = _request(fields), _seconds(fields)
            if requests and (seconds is not None) != bool(times_s):
                cause = (
                    'no "seconds", but earlier lines do' if times_s else '"seconds", but no earlier line does'
                )
                raise InputError(f"it has {cause}: give it on every line or on none")
        except InputError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
        requests.append(request)
        if seconds is not None:
            times_s.append(seconds)
        other_keys.update(fields.keys() - _KEYS)
    if not requests:
        raise InputError(f"{name} has no requests: write one a line, as {_EXAMPLE}")
    timing = f"which took {np.mean(times_s):.3g} s on average" if times_s else 'with no "seconds"'
    notes.append(f"Read {len(requests):,} recorded request{'s' * (len(requests) > 1)}, {timing}.")
    if other_keys:
        shown = ", ".join(map(_show, sorted(other_keys)[:5])) + " and more" * (len(other_keys) > 5)
        notes.append(f"Ignored {shown}: the keys are {', '.join(_KEYS)}.")
    return Recorded(tuple(requests), np.array(times_s) if times_s else None, tuple(notes))


def _fields(line: str) -> dict[str, object]:
    mend = f"write one whole object a line, as {_EXAMPLE}"
    try:
        fields = json.loads(line)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at column {error.colno}"
        raise InputError(f"it is not JSON ({cause}): {mend}") from None
    except (ValueError, RecursionError):
        raise InputError(f"it is nested too deeply or has too long a number: {mend}") from None
    if not isinstance(fields, dict):
        raise InputError(f"it is not a JSON object: {mend}")
    return fields


def _request(fields: Mapping[str, object]) -> Request:
    method, target, content_type = (_text(fields, key).strip(" \t") for key in _KEYS[:3])
    for key, value in (("method", method), ("target", target)):
        if not value:
            mend = (
                "give a request log to --trace"
                if "format_version" in fields
                else f"write each line as {_EXAMPLE}"
            )
            raise InputError(f'it has no "{key}": {mend}')
    if not _METHOD.fullmatch(method) or method.upper() == "CONNECT":
        raise InputError(f"cannot send the method {_show(method)}: give GET, POST, PUT or the like")
    if not _HEADER_VALUE.fullmatch(content_type):
        raise InputError(
            f'"content_type" {_show(content_type)} has a line end or is not plain ASCII: '
            'write it as "application/json"'
        )
    return Request(method.upper().encode(), _target(target), content_type.encode(), _body(fields))


def _target(target: str) -> bytes:
    """What a client would send for it. Of a whole URL, only the path and query count."""
    if origin := _ORIGIN.match(target):
        target = "/" + target[origin.end() :]
    if not target.startswith("/"):
        raise InputError(f'"target" {_show(target)} is not a path: start it with /')
    return quote(target.partition("#")[0], safe=_VISIBLE_ASCII).encode()


def _body(fields: Mapping[str, object]) -> bytes:
    text, packed = _text(fields, "body"), _text(fields, "body_base64")
    if not packed:
        return text.encode()
    if text:
        raise InputError('it has both "body" and "body_base64": keep one')
    digits = "".join(packed.split())
    try:
        return base64.b64decode(digits + "=" * (-len(digits) % 4), altchars=b"-_", validate=True)
    except ValueError:
        raise InputError('"body_base64" is not base64: encode it again, or give text as "body"') from None


def _text(fields: Mapping[str, object], key: str) -> str:
    if (value := fields.get(key)) is None:
        return ""
    if not isinstance(value, str):
        raise InputError(f'"{key}" is {_show(value)}, not a string: write it in quotes, with any " as \\"')
    try:
        value.encode()
    except UnicodeError:
        raise InputError(
            f'"{key}" has half of a surrogate pair: remove it, or give a binary body as "body_base64"'
        ) from None
    return value


def _seconds(fields: Mapping[str, object]) -> float | None:
    if (value := fields.get("seconds")) is None:
        return None
    try:
        seconds = float(str(value))  # Loggers often put numbers in quotes.
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= _MAX_SECONDS:
        raise InputError(f'"seconds" is {_show(value)}: give a number from 0 to {_MAX_SECONDS:g}, as 0.25')
    return seconds


def _show(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."
