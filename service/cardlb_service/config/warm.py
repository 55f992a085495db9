"""The setting `warm`. docs/warmth.md describes it."""

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from cardlb.warmth.marks import PREFIX_NAME
from cardlb_service.config.routes import FIELD_NAME

MOST_NAMED = 4
_FIELD = re.compile(rf"(json|form|query):\S.{{0,69}}|header:{FIELD_NAME}|path:[1-8]")
_FORMS = "json:FIELD, form:NAME, query:NAME, header:NAME or path:N"


def check_field(name: str) -> None:
    if not _FIELD.fullmatch(name):
        raise ValueError(f"write {_FORMS}, such as json:model, not {name!r:.60}")


def _check_warm(given: Any) -> Any:
    """A flag or a variable gives even false, or a list, as one text."""
    if isinstance(given, str):
        word = given.strip().lower()
        given = {"auto": True, "true": True, "false": False}.get(
            word, [name.strip('[]" ') for name in given.split(",")]
        )
    if isinstance(given, bool):
        return given and "auto"
    names = (
        [name.strip() if isinstance(name, str) else name for name in given]
        if isinstance(given, list | tuple)
        else [given]
    )
    for name in names or [names]:
        if name != PREFIX_NAME and not (isinstance(name, str) and _FIELD.fullmatch(name)):
            raise ValueError(
                f'write "auto" or false, or what to go by: "{PREFIX_NAME}", or a field as {_FORMS}, '
                f'such as "json:model", or a list of those. {name!r:.60} is none of them'
            )
    if len(names) > MOST_NAMED:
        raise ValueError(f"name at most {MOST_NAMED} things to go by, not {len(names)}")
    return list(dict.fromkeys(names))


Warm = Annotated[Literal["auto", False] | list[str], BeforeValidator(_check_warm)]
