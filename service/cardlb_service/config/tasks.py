"""A route's `task`. docs/tasks.md describes it."""

import json
import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cardlb_service.config.section import Section

EXAMPLE = 'task = { poll = "/tasks/{id}", done = { state = ["done", "failed"] } }'


def _check_poll(poll: str) -> str:
    if (
        not re.fullmatch(r"/[!\"$-~]*", poll)
        or "{id}" not in poll
        or re.search("[{}]", poll.replace("{id}", ""))
    ):
        raise ValueError(
            f'write the path to poll with {{id}} in it, in ASCII, such as "/tasks/{{id}}", not {poll!r:.60}'
        )
    return poll


def _flattened(given: Any, prefix: str = "") -> Any:
    """As a route's `json`, but each field has a list of patterns."""
    if not isinstance(given, dict) or (prefix and not given):
        raise ValueError(f"name the fields that show the end, as in {EXAMPLE}")
    flat: dict[str, Any] = {}
    for name, value in given.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{name}.")
            continue
        patterns = value if isinstance(value, list) else [value]
        flat[f"{prefix}{name}"] = [
            json.dumps(each) if isinstance(each, int | float) else each for each in patterns
        ]
    return flat


class TaskRule(Section):
    poll: Annotated[str, AfterValidator(_check_poll)]
    # Every field must fit one of its patterns. With none, any status but 202 ends the task.
    done: Annotated[
        dict[Annotated[str, Field(min_length=1)], Annotated[list[str], Field(min_length=1)]],
        BeforeValidator(_flattened),
    ] = {}

    @model_validator(mode="before")
    @classmethod
    def _check_table(cls, given: Any) -> Any:
        if not isinstance(given, dict | TaskRule):
            raise ValueError(f"write a table, as in {EXAMPLE}")
        return given
