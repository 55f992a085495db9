"""Reads the members of a JSON document that is too long to build, or is cut or broken.

Each member counts under its own name alone, but only if it is known to lie in no object or list that is named
like a credential. Where that cannot be known, reading stops.
"""

import json
import re
from typing import Any

from cardlb.prediction.features import Tally, any_secret
from cardlb.prediction.sample import Sample

_MOST_KEYS = 100  # that are looked at in one piece
_MOST_SKIPPED_BRACKETS = 200
_MOST_CHECKED_BRACKETS, _MOST_CHECKED_COMMAS = 1000, 5000  # more would make a document slow to parse
_MOST_CHECKED_LETTERS = 2048  # in the distinct names of its objects and lists

_IN_STRING = rb'(?:[^"\\]++|\\.)*+'
_VALUES = rb'(?:[-+.\deE\s,\[\]{}]++|true|false|null|NaN|Infinity|"%b"(?=\s*+[,\]}]))*+' % _IN_STRING
# Past any values and brackets, to the next key. It does not match across anything else, such as a bare word.
_NEXT_KEY = re.compile(rb'%b"(%b)"\s*+:\s*+' % (_VALUES, _IN_STRING), re.DOTALL)
_NEXT_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|"%b")*+([\[\]{}])' % _IN_STRING, re.DOTALL)
_REST_OF_STRING = re.compile(_IN_STRING + b'"', re.DOTALL)
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_CUT_ESCAPE = re.compile(rb'\\*+"?')
_CUT_TOKEN = re.compile(rb"[a-zA-Z]*+[\s:]*+")
_PLAIN_TEXT = re.compile(rb'[^"\\]*+')
_END_OF_VALUE = re.compile(rb"\s*+[,\]}]")
_COMMA = re.compile(rb"\s*+,")
_SCALAR = re.compile(rb"[-\w.+]{1,40}")
_OPENERS = (b"{", b"[")


def scan_start(tally: Tally, body: Sample) -> None:
    _scan(tally, body.start, 3 if body.start.startswith(b"\xef\xbb\xbf") else 0, body.length)


def scan_end(tally: Tally, body: Sample) -> None:
    """Its members may lie in objects that began in the unread middle."""
    if b":" not in body.end:
        return
    at, outline = _first_token(body.end), _with_all_keys(body)
    try:
        names = _names_of_containers(outline) if outline else None
    except (ValueError, RecursionError):  # it is cut or broken, so its last brackets prove nothing
        return
    if names is None or sum(map(len, names)) > _MOST_CHECKED_LETTERS or any_secret(names):
        at = _top_level(body.end, at)
    _scan(tally, body.end, at, body.length)


def _with_all_keys(body: Sample) -> bytes | None:
    """The body, if it is at hand. Where its middle is one string, as an image is, the two ends will do."""
    start, end = body.start, body.end
    if body.no_quote_between and _has_odd_quotes(start):
        return start[: start.rfind(b'"') + 1] + end[_matched_end(_PLAIN_TEXT, end, 0) :]
    return body.whole() if body.whole else None


def _scan(tally: Tally, piece: bytes, at: int, length: int) -> None:
    stop_at = tally.room // 2
    for _ in range(_MOST_KEYS):
        if tally.room <= stop_at or not (member := _NEXT_KEY.match(piece, at)):
            return
        key, at = member[1], member.end()
        first, name = piece[at : at + 1], "json:" + key.decode(errors="replace")
        plain = 0 < len(key) <= 80 and b"\\" not in key
        if first in _OPENERS:
            if not (tally.allows(name) if plain else _is_harmless(key)):
                at = _past_container(piece, at)
        elif not plain:
            continue
        elif first == b'"':
            end = piece.find(b'"', at + 1)
            tally.text(name, piece[at + 1 : end if end >= 0 else None], length if end < 0 else None)
            if end < 0:
                return
            at = end + 1 if piece[end - 1 : end] != b"\\" else _matched_end(_REST_OF_STRING, piece, at + 1)
            if not _END_OF_VALUE.match(piece, at):
                return
        elif scalar := _SCALAR.match(piece, at):
            tally.text(name, {b"true": b"1", b"false": b"0"}.get(scalar[0], scalar[0]))


def _is_harmless(key: bytes) -> bool:
    """For a key that is long or has escapes."""
    try:
        return not any_secret([json.loads(b'"%b"' % key)[:80]])
    except ValueError:
        return False


def _past_container(piece: bytes, at: int) -> int:
    """Where the object or list that starts here ends, or else the end of the piece."""
    closers = []
    for _ in range(_MOST_SKIPPED_BRACKETS):
        if not (bracket := _NEXT_BRACKET.match(piece, at)):
            break
        at = bracket.end()
        if bracket[1] in _OPENERS:
            closers.append(b"}" if bracket[1] == b"{" else b"]")
        elif closers.pop() != bracket[1]:
            break
        elif not closers:
            return at
    return len(piece)


def _first_token(end: bytes) -> int:
    """Past what is left of the string or word that was cut. A document ends outside any string."""
    at = _matched_end(_CUT_ESCAPE, end, 0)
    if _has_odd_quotes(end[at:]):
        at = _matched_end(_REST_OF_STRING, end, at)
    return _matched_end(_CUT_TOKEN, end, at)


def _has_odd_quotes(piece: bytes) -> bool:
    return (_ESCAPE.sub(b"", piece) if b"\\" in piece else piece).count(b'"') % 2 == 1


def _top_level(end: bytes, at: int) -> int:
    """From where on all that encloses a member, but the document itself, has its name in this piece."""
    if end[at : at + 1] in _OPENERS:  # its name was cut off
        at = _past_container(end, at)
    starts, depth = [at], 0  # each further start follows the end of a container that began before the piece
    while bracket := _NEXT_BRACKET.match(end, at):
        at = bracket.end()
        if bracket[1] in _OPENERS:
            depth += 1
        elif depth:
            depth -= 1
        else:
            starts.append(at)
    cut_short = depth or end[at:].strip() or len(starts) < 2 or _COMMA.match(end, starts[-1])
    return len(end) if cut_short else starts[-2]


def _names_of_containers(body: bytes) -> set[str] | None:
    """The keys of all its objects and lists. None if that would take long; ValueError if it is not JSON."""
    if (
        body.count(b"{") + body.count(b"[") > _MOST_CHECKED_BRACKETS
        or body.count(b",") > _MOST_CHECKED_COMMAS
    ):
        return None
    names: set[str] = set()

    def note(members: list[tuple[str, Any]]) -> list[Any]:
        names.update(key[:80] for key, value in members if type(value) is list)
        return []  # so that an object counts as a list in the one around it

    if b"\n" in body:  # NDJSON becomes the items of a list
        body = body.replace(b"}\n{", b"},{").replace(b"}\r\n{", b"},{")
    json.loads(
        f"[{body.decode('utf-8-sig', 'replace')}]", object_pairs_hook=note, parse_int=len, parse_float=len
    )
    return names


def _matched_end(pattern: re.Pattern[bytes], piece: bytes, at: int) -> int:
    return found.end() if (found := pattern.match(piece, at)) else len(piece)
