"""What the admin API shows of a pool's tenants, and of the jobs that cannot be in time."""

from collections.abc import Hashable

from pydantic import BaseModel, Field

from cardlb_service.pool.pool import Pool

MOST_SHOWN = 10


class TenantView(BaseModel):
    digest: str | None = Field(description="The first 8 hex digits of its key's digest. Null for no key")
    share: float = Field(description="Of the workers' time that was used of late")
    running: int
    waiting: int


class OverloadView(BaseModel):
    """Of this replica's own requests."""

    tenants: int | None = Field(description="With a job waiting or running. Null if tenant is not set")
    heaviest: list[TenantView]
    too_late: int = Field(description="Jobs that were refused for their deadline, since the start")
    patience: float | None = Field(description="The wait after which clients leave, if one has shown")


def view_overload(pool: Pool) -> OverloadView:
    shares, timeout = pool.settings.tenant is not None, pool.in_time.patience.timeout
    return OverloadView(
        tenants=pool.tenants.count if shares else None,
        heaviest=[
            TenantView(digest=_shown(use.tenant), share=use.share, running=use.running, waiting=use.waiting)
            for use in (pool.tenants.heaviest(MOST_SHOWN, pool.clock()) if shares else ())
        ],
        too_late=pool.counts["too_late"],
        patience=timeout.first if timeout else None,
    )


def _shown(tenant: Hashable) -> str | None:
    return tenant.hex()[:8] if tenant and isinstance(tenant, bytes) else None
