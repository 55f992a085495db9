"""The target of a task's poll: how it is written, and how a client's own is recognised."""

import re
from collections.abc import Iterator
from urllib.parse import quote_from_bytes, unquote_to_bytes

MOST_ID_BYTES = 1024
_PLACE = b"{id}"
_MOST_PARAMETERS = 16


def is_usable(task_id: bytes) -> bool:
    """However they are escaped, some servers would take dots alone for a step up the path."""
    return len(task_id) <= MOST_ID_BYTES and bool(task_id.strip(b"."))


def id_in(template: str, found: bytes) -> bytes:
    """An id may begin with a slash, so what was found counts as a link only if it is the poll's path."""
    before, _, after = template.encode().partition(b"?")[0].partition(_PLACE)
    link = re.fullmatch(b"%b([^/?]+)%b(?:[?].*)?" % (re.escape(before), re.escape(after)), found)
    task_id = unquote_to_bytes(link[1]) if link else found
    return task_id if is_usable(task_id) else found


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
        yield path + b"?" + _decoded(parameter)


def is_poll(template: str, target: bytes) -> bool:
    """For a target with a task's key. If the id is in the query, the rest may name another action."""
    path, _, query = template.encode().partition(b"?")
    if _PLACE in path:
        return True
    given = set(map(_decoded, target.partition(b"?")[2].split(b"&", _MOST_PARAMETERS)))
    return all(_PLACE in each or _decoded(each) in given for each in query.split(b"&"))


def _decoded(parameter: bytes) -> bytes:
    return unquote_to_bytes(parameter.replace(b"+", b" "))
