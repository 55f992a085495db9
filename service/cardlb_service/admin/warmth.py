"""What the admin API shows of what makes a job quicker on a backend that has just seen it."""

from typing import Literal

from pydantic import BaseModel, Field

from cardlb.learning.warmth.words import describe, keeps_of
from cardlb_service.pool.pool import Pool


class WarmSourceView(BaseModel):
    name: str | None = Field(
        description='"prefix", or a field. Null until a request has had it since the start'
    )
    found: str = Field(description="All of this, in words")
    measured: bool = Field(description="False while a named source rests on a first guess")
    cold_seconds: float = Field(description="What the mean job takes more on a backend that has none of it")
    keeps: int | None = Field(description="Values or texts that a backend keeps. Null if no limit has shown")
    warm_share: float | None = Field(
        description="Of the last 600 starts: those that found at least half of it"
    )


class WarmthView(BaseModel):
    state: Literal["off", "nothing_found", "in_use"]
    sources: list[WarmSourceView]


def view_warmth(pool: Pool) -> WarmthView:
    sources = [
        WarmSourceView(
            name=(name := pool.marker.name_of(found.cost.source)),
            found=describe(found, name),
            measured=found.cost.measured,
            cold_seconds=found.cold_seconds,
            keeps=keeps_of(found),
            warm_share=found.warm_share,
        )
        for found in pool.learning.plan.warm
    ]
    searches = pool.marker.wanted.search
    return WarmthView(state="in_use" if sources else "nothing_found" if searches else "off", sources=sources)
