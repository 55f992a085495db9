"""The tables of header fields. No message quotes a value, or a name that may be a whole line."""

import json
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, SecretStr

from cardlb_service.config.routes import FIELD_NAME

_MOST_ERROR_HEADER_BYTES = 3072  # with our own fields, this fits the 4 KiB that nginx allows a reply's head
_FRAMING = frozenset(["connection", "content-length", "transfer-encoding", "upgrade"])
_OF_OUR_ANSWERS = _FRAMING | {
    "content-encoding", "content-type", "date", "keep-alive", "proxy-connection", "retry-after",
    "te", "trailer",
}  # fmt: skip


def _checked(given: Any, example: str, reserved: frozenset[str], why_reserved: str) -> dict[str, str]:
    if not isinstance(given, dict) or not all(re.fullmatch(FIELD_NAME, str(name)) for name in given):
        raise ValueError(f"write a table of field names and values, as in {{ {example} }}")
    if len({name.lower() for name in given}) < len(given):
        raise ValueError("a field is named twice")
    values = {}
    for name, value in given.items():
        if name.lower() in reserved:
            raise ValueError(f"{why_reserved}, so drop {name}")
        text = value.get_secret_value() if isinstance(value, SecretStr) else value
        if not isinstance(text, str) or not re.fullmatch(r"[\t -~]*", text.strip()):
            raise ValueError("each value must be one line of printable ASCII, in quotes")
        values[name] = text.strip()
    return values


def _check_probe_headers(given: Any) -> dict[str, str]:
    reason = "a probe has no body and its own connection"
    return _checked(given, 'Authorization = "Bearer TOKEN"', _FRAMING | {"expect"}, reason)


def _check_error_headers(given: Any) -> dict[str, str]:
    if isinstance(given, dict):  # CORS has fields whose value is `true`, or a number
        given = {name: json.dumps(each) if isinstance(each, int) else each for name, each in given.items()}
    reason = "the proxy frames and describes its own answers"
    fields = _checked(given, 'Access-Control-Allow-Origin = "*"', _OF_OUR_ANSWERS, reason)
    if sum(len(f"{name}: {value}\r\n") for name, value in fields.items()) > _MOST_ERROR_HEADER_BYTES:
        raise ValueError(f"together they may have {_MOST_ERROR_HEADER_BYTES} bytes: drop or shorten some")
    return fields


ProbeHeaders = Annotated[dict[str, SecretStr], BeforeValidator(_check_probe_headers)]
ErrorHeaders = Annotated[dict[str, str], BeforeValidator(_check_error_headers)]
