"""What the admin API shows of how a backend runs several jobs."""

from pydantic import BaseModel, Field

from cardlb.concurrency import UNLIMITED
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool
from cardlb_service.pool.telling.teller import finding_of, words_for


class ConcurrencyView(BaseModel):
    found: str = Field(description="How it runs several jobs, in words")
    action: str = Field(description="What the proxy does about that, in words")
    clear: bool = Field(description="Until it is true, at_once, cores and slowdown are null")
    at_once: int | None = Field(description="Jobs that it runs together. Null too if no limit has shown")
    cores: int | None = Field(description="Up to so many jobs do not slow each other")
    slowdown: float | None = Field(description="Past that: 0 for none, 1 for even sharing, less for a batch")
    at_most: int | None = Field(description="The highest at_once that is still possible; null for any")
    most_open: int = Field(description="The most jobs that it had had together when this was found")
    refuses_past: int | None = Field(description="It refuses or fails with more jobs than this")


def view_concurrency(pool: Pool, backend: Backend) -> ConcurrencyView | None:
    if not backend.studied:
        return None
    finding = finding_of(pool, backend)
    (at_once, cores, slowdown), at_most, clear = finding.likeliest, finding.at_most, finding.clear
    return ConcurrencyView(
        **words_for(pool, backend)._asdict(),
        clear=clear,
        at_once=at_once if clear and at_once < UNLIMITED else None,
        cores=cores if clear else None,
        slowdown=slowdown if clear else None,
        at_most=at_most.at_once if at_most.at_once < UNLIMITED else None,
        most_open=finding.most_open,
        refuses_past=finding.refuses_past,
    )
