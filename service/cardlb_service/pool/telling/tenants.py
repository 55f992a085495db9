"""Warns of a `tenant` that no request has, since all clients are then one tenant."""

import logging

from cardlb_service.pool.overload.tenants import Tenants

log = logging.getLogger("cardlb")

_ENOUGH_JOBS = 50


class MissingTenants:
    def __init__(self, pool: str, tenants: Tenants) -> None:
        self._pool, self._tenants = pool, tenants
        self._source: str | None = None
        self._warned = False

    def tell(self, source: str | None) -> None:
        tenants = self._tenants
        if source != self._source:
            self._source, self._warned, tenants.named, tenants.nameless = source, False, 0, 0
        if tenants.nameless >= _ENOUGH_JOBS and not (tenants.named or self._warned):
            self._warned = True
            log.warning(
                "none of %d requests to the pool %s had %s, so they are all one tenant: check tenant",
                tenants.nameless, self._pool, source,
            )  # fmt: skip
