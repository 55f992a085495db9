"""Whether a request asks for server-sent events. A wrong yes costs it its reply, so doubt means no."""

import re

from cardlb_service.wire.body_fields import BodyFields
from cardlb_service.wire.heads import RequestHead

_EVENTS = re.compile(rb"text/event-stream(?![^,]*;\s*q=0(?:\.0*)?\s*(?:[,;]|$))", re.IGNORECASE)
_JSON = re.compile(rb"json", re.IGNORECASE)
_JSON_LINES = re.compile(rb"ndjson|jsonl", re.IGNORECASE)
# Ollama's own paths, such as /api/chat, take `"stream": true` too, but answer it with NDJSON.
_OPENAI_PATH = re.compile(rb"/v1/|/(?:completions?|responses)/?$")


def asks_for_events(request: RequestHead, body: BodyFields) -> bool:
    if request.method == b"HEAD" or request.is_websocket:
        return False
    if body_may_ask(request):
        return body.json_text("stream") == b"true"
    return _accepts_only_events(request)


def body_may_ask(request: RequestHead) -> bool:
    """OpenAI's clients accept JSON whatever they ask for, so only the body tells."""
    return (
        _OPENAI_PATH.search(request.target.partition(b"?")[0]) is not None
        and not _accepts_only_events(request)
        and not _JSON_LINES.search(request.fields.get(b"accept", b""))
    )


def _accepts_only_events(request: RequestHead) -> bool:
    """One that accepts JSON too, as MCP's clients do, leaves the choice to the worker."""
    accept = request.fields.get(b"accept", b"")
    return _EVENTS.search(accept) is not None and not _JSON.search(accept)
