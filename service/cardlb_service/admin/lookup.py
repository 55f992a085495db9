"""Finds the pool or the backend that a request to the admin port names."""

from typing import Annotated

from fastapi import HTTPException, Query

from cardlb_service.admin.views import name_in_paths
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool

PoolName = Annotated[str | None, Query(description="The default pool unless given")]


def find_pool(proxy: Proxy, name: str | None) -> Pool:
    if pool := proxy.pools.by_name.get(name) if name else proxy.pool:
        return pool
    raise HTTPException(404, f"no pool is named {name!r:.70}: the pools are {', '.join(proxy.pools.by_name)}")


def spells(name: str, url: str) -> bool:
    return name in (url, name_in_paths(url))


def find_backends(proxy: Proxy, pool_name: str | None, name: str) -> tuple[Pool, list[Backend]]:
    """The one with this address, or all that this DNS name stands for."""
    asked = find_pool(proxy, pool_name)
    for pool in (asked, *proxy.pools):
        if found := [b for b in pool.backends if spells(name, b.url) or spells(name, b.origin)]:
            if pool is not asked:
                raise HTTPException(404, f"{name} is in the pool {pool.name}: add ?pool={pool.name}")
            return pool, found
    raise HTTPException(404, f"no backend is named {name!r}: GET /v1/backends lists the names")
