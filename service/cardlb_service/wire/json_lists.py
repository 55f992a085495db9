"""Joins JSON lists into one. Each item keeps its bytes, so no number or text changes on the way."""

import codecs
import json
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
from msgspec import Raw

_NAMING_FIELDS = ("id", "name", "model")
_USUAL_LISTS = ("data", "models")  # OpenAI's and Ollama's. llama.cpp has both
_DOCUMENT = msgspec.json.Decoder(dict[str, Raw] | list[Raw])
_LIST = msgspec.json.Decoder(list[Raw])

Items = dict[str, Raw]  # by what makes two of them the same


class Listing(NamedTuple):
    """A bare list, or an object with lists among its members."""

    members: dict[str, Raw | Items]
    bare: Items | None = None


def read_listing(body: bytes) -> Listing | None:
    """None if it is not JSON, or has no list."""
    try:
        document = _DOCUMENT.decode(body.removeprefix(codecs.BOM_UTF8).decode())
        if isinstance(document, list):
            return Listing({}, _by_identity(document))
        members: dict[str, Raw | Items] = {
            name: _by_identity(_LIST.decode(value)) if bytes(value).startswith(b"[") else value
            for name, value in document.items()
        }
    except (ValueError, RecursionError, msgspec.DecodeError):
        return None
    # Servers that are written in Go, as Ollama is, give null for a list that is empty.
    if len(document) == 1 or bytes(document.get("object", Raw())) == b'"list"':
        members |= {name: {} for name in _USUAL_LISTS if bytes(document.get(name, Raw())) == b"null"}
    return Listing(members) if any(isinstance(value, dict) for value in members.values()) else None


def joined(listings: Sequence[Listing]) -> bytes:
    """Of an item, and of a member that is no list, the first stays. Bare lists join the objects' main one."""
    names = [name for each in listings for name, value in each.members.items() if isinstance(value, dict)]
    main = next((name for name in (*_USUAL_LISTS, *names) if name in names), "")
    members: dict[str, Raw | list[Raw]] = {}
    lists: dict[str, Items] = {}
    for listing in listings:
        for name, value in (listing.members if listing.bare is None else {main: listing.bare}).items():
            members.setdefault(name, value if isinstance(value, Raw) else [])
            if isinstance(value, dict):
                items = lists.setdefault(name, {})
                items |= {identity: item for identity, item in value.items() if identity not in items}
    members |= {name: list(items.values()) for name, items in lists.items()}
    return msgspec.json.encode(members if names else members[main])


def _by_identity(items: list[Raw]) -> Items:
    found: Items = {}
    for item in items:
        value = json.loads(bytes(item))
        if isinstance(value, dict):
            # Two servers give one model different times of creation, so its name alone must count.
            value = next(({name: value[name]} for name in _NAMING_FIELDS if value.get(name)), value)
        found.setdefault(json.dumps(value, sort_keys=True), item)
    return found
