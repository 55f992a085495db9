"""The ways in which backends read a path. It is forwarded as it came, whichever they are."""

import re
from urllib.parse import unquote_to_bytes

_UNUSUAL = re.compile(rb"[%\\;#]|/[/.]")
_PARAMETERS = re.compile(rb";[^/]*")
_DOT_SEGMENT = re.compile(rb"/\.\.?[ \t]*(?:[/;#?]|\Z)|[\x00-\x1f]")
_ENCODED_SLASH = re.compile(rb"%(?=2[fF])")
_DECODINGS = 4


def is_plain(path: bytes) -> bool:
    """Every backend reads it alike."""
    return _UNUSUAL.search(path) is None


def resolved(path: bytes) -> bytes:
    """As the most lenient backend reads it: decoded, without ;parameters, empty segments or dots."""
    path = _PARAMETERS.sub(b"", unquote_to_bytes(path.partition(b"#")[0]).replace(b"\\", b"/"))
    kept = _without_dots(path.split(b"/"))
    return b"/" + b"/".join(kept) + (b"/" if kept and path.endswith((b"/", b"/.", b"/..")) else b"")


def literal(path: bytes) -> bytes:
    """As the strictest backend reads it: decoded, except for slashes, and nothing more."""
    return unquote_to_bytes(_ENCODED_SLASH.sub(b"%25", path))


def may_have_dot_segment(path: bytes) -> bool:
    """Some backend may find a dot segment in it, and so a path that neither reading gives."""
    for _ in range(_DECODINGS):
        if _DOT_SEGMENT.search(path.replace(b"\\", b"/")):
            return True
        path, before = unquote_to_bytes(path), path
        if path == before:
            return False
    return True


def segments(path: bytes) -> list[bytes]:
    """Decoded. An encoded slash stays within its segment."""
    return _without_dots([unquote_to_bytes(segment) for segment in path.split(b"/")])


def _without_dots(parts: list[bytes]) -> list[bytes]:
    kept: list[bytes] = []
    for part in parts:
        if part == b"..":
            del kept[-1:]
        elif part not in (b"", b"."):
            kept.append(part)
    return kept
