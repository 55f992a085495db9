"""Finds the pool or the backend that a request to the admin port names."""

from typing import Annotated

from fastapi import HTTPException, Query

from cardlb_service.admin.views import backend_name
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.pool.backend import Backend
from cardlb_service.pool.pool import Pool

PoolName = Annotated[str | None, Query(description="The default pool unless given")]


def find_pool(proxy: Proxy, name: str | None) -> Pool:
    if pool := proxy.pools.by_name.get(name) if name else proxy.pool:
        return pool
    raise HTTPException(404, f"no pool is named {name!r:.70}: the pools are {', '.join(proxy.pools.by_name)}")


def find_backend(proxy: Proxy, pool_name: str | None, name: str) -> tuple[Pool, Backend]:
    asked = find_pool(proxy, pool_name)
    for pool in (asked, *proxy.pools):
        for backend in pool.backends:
            if name in (backend_name(backend), backend.url):
                if pool is not asked:
                    raise HTTPException(404, f"{name} is in the pool {pool.name}: add ?pool={pool.name}")
                return pool, backend
    raise HTTPException(404, f"no backend is named {name!r}: GET /v1/backends lists the names")
