"""The target of a task's poll: how it is written, and how a client's own is recognised."""

from collections.abc import Iterator
from urllib.parse import quote_from_bytes, unquote_to_bytes

MOST_ID_BYTES = 1024
_PLACE = b"{id}"
_MOST_PARAMETERS = 16


def is_usable(task_id: bytes) -> bool:
    """However they are escaped, some servers would take dots alone for a step up the path."""
    return len(task_id) <= MOST_ID_BYTES and bool(task_id.strip(b"."))


def target_of(template: str, task_id: bytes) -> bytes:
    """The id stays text, whatever is in it."""
    return template.encode().replace(_PLACE, quote_from_bytes(task_id, safe="").encode())


def key_of(template: str, task_id: bytes) -> bytes:
    """Its path, with the parameter that holds the id if the path does not."""
    path, _, query = template.encode().partition(b"?")
    if _PLACE not in path:
        path += b"?" + next(each for each in query.split(b"&") if _PLACE in each)
    return task_id.join(map(unquote_to_bytes, path.split(_PLACE)))


def keys_in(target: bytes) -> Iterator[bytes]:
    path, _, query = target.partition(b"?")
    yield (path := unquote_to_bytes(path))
    for parameter in query.split(b"&", _MOST_PARAMETERS) if query else ():
        yield path + b"?" + unquote_to_bytes(parameter)
