"""What a test worker keeps from its last jobs, and what a job pays for the rest. It knows no HTTP or clock.

It shares nothing with the proxy's own idea of what is warm, since it is what that idea is tested against.
"""

import bisect
import json
from collections import deque
from typing import Any

from cardlb.errors import InputError
from cardlb_loadtest.scenario import require_within

MAX_COLD_S = 3600.0
MAX_KEEPS = 1000
_MODELS_KEPT, _PROMPTS_KEPT = 1, 8


class Caches:
    """Loaded models and read prompts. `prefill_s` is for 1,000 characters. None is a flag not given."""

    def __init__(
        self, swap_s: float | None = None, prefill_s: float | None = None, keeps: int | None = None
    ) -> None:
        self._swap_s, self._prefill_s = swap_s or 0.0, prefill_s or 0.0
        require_within("--swap", self._swap_s, 0, MAX_COLD_S)
        require_within("--prefill", self._prefill_s, 0, MAX_COLD_S)
        if keeps is not None:
            require_within("--keeps", keeps, 1, MAX_KEEPS)
            if swap_s is None and prefill_s is None:
                raise InputError("--keeps counts models or prompts: add --swap or --prefill, or drop it")
        self._models: deque[str] = deque(maxlen=keeps or _MODELS_KEPT)
        self._prompts: deque[str] = deque(maxlen=keeps or _PROMPTS_KEPT)

    def start(self, body: bytes) -> float:
        """The seconds that this job spends cold. Call it for each job, in the order in which they start."""
        fields = _json_object(body)
        prompt = _prompt_of(fields) if self._prefill_s else ""
        if len(prompt) * self._prefill_s / 1000 > MAX_COLD_S:
            raise InputError(
                f"the prompt would take over {MAX_COLD_S:g} s to read: shorten it, or lower --prefill"
            )
        return self._load(fields.get("model")) + self._read(prompt)

    def _load(self, model: object) -> float:
        if not isinstance(model, str):
            return 0.0
        if loaded := model in self._models:
            self._models.remove(model)
        self._models.append(model)
        return 0.0 if loaded else self._swap_s

    def _read(self, prompt: str) -> float:
        if not prompt:
            return 0.0
        known = max((_shared_length(prompt, kept) for kept in self._prompts), default=0)
        self._prompts.append(prompt)
        return (len(prompt) - known) * self._prefill_s / 1000


def _json_object(body: bytes) -> dict[str, Any]:
    """Any request is a job, so one that is not a JSON object just names no model and no prompt."""
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def _prompt_of(fields: dict[str, Any]) -> str:
    if isinstance(prompt := fields.get("prompt"), str):
        return prompt
    messages = _objects(fields.get("messages"))
    return "".join(f"{_text(each.get('role'))}: {_text(each.get('content'))}\n" for each in messages)


def _text(value: object) -> str:
    """A string, or the text in a list of parts."""
    if isinstance(value, str):
        return value
    return "".join(text for part in _objects(value) if isinstance(text := part.get("text"), str))


def _objects(value: object) -> list[dict[str, Any]]:
    return [each for each in value if isinstance(each, dict)] if isinstance(value, list) else []


def _shared_length(one: str, other: str) -> int:
    """By halving, since a loop over the characters would take a millisecond of the job's time."""
    lengths = range(1, min(len(one), len(other)) + 1)
    return bisect.bisect_left(lengths, True, key=lambda length: not one.startswith(other[:length]))
