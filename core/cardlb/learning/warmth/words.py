"""What has been found of warmth, in plain words."""

import json

from cardlb.learning.warmth.samples import KEEPS, MOST_VALUES
from cardlb.learning.warmth.study import Found
from cardlb.warmth.marks import PREFIX


def keeps_of(found: Found) -> int | None:
    """None if no limit has shown."""
    cost = found.cost
    return cost.keeps if cost.keeps < (KEEPS[-1] if cost.source == PREFIX else MOST_VALUES) else None


def why_absent(source: int) -> str:
    return "A text counts from 66 bytes." if source == PREFIX else "If that lasts, check its spelling."


def describe(found: Found, name: str | None) -> str:
    """A field's name is a client's text, so it is escaped where it could steer a terminal or a log."""
    cost, keeps = found.cost, keeps_of(found)
    shown = name if name is None or name.isprintable() else json.dumps(name)
    value = f"its value of {shown}" if shown else "its value of a certain field"
    thing = "the beginning of its text" if cost.source == PREFIX else value
    if not cost.measured and found.warm_share is None:
        sentences = [f"warm names {shown}, but too few jobs have had it so far. {why_absent(cost.source)}"]
    elif not cost.measured:
        sentences = [f"A job goes where {thing} is warm. What a cold start costs has not been measured yet."]
    else:
        things, longer = "texts" if cost.source == PREFIX else "values", _duration(found.cold_seconds)
        kept = f"A backend keeps about {keeps} {things}." if keeps != 1 else "A backend keeps only the last."
        sentences = [
            f"A job takes {longer} longer on a backend that has not just seen {thing}.",
            kept if keeps else f"No limit has shown to the {things} that a backend keeps.",
        ]
    if found.warm_share is not None:
        sentences.append(f"Of recent starts, {found.warm_share:.0%} were warm.")
    return " ".join(sentences)


def _duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{float(f'{seconds:.3g}'):g} s"
