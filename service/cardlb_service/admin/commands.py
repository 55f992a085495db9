"""The operator's changes to a running proxy. Each is checked whole before any part takes effect."""

import contextlib
import logging
from collections.abc import Callable
from typing import Any

from cardlb import InputError
from cardlb.policies import check_queue, get_policy
from cardlb_service.admin.request_log import RequestLog, open_log
from cardlb_service.config.checks import check_servable
from cardlb_service.config.settings import BackendSpec, Config, Params
from cardlb_service.forwarding.proxy import Proxy
from cardlb_service.pool.backend import Backend

log = logging.getLogger("cardlb")

_FIXED_AT_START = ("host", "port", "admin_host", "admin_port", "queue", "redis")


class Commands:
    def __init__(self, proxy: Proxy, load: Callable[[], Config]) -> None:
        self._proxy, self._load = proxy, load
        self.request_log = RequestLog(proxy)
        self.request_log.switch(open_log(proxy.config.request_log))

    def reload(self) -> None:
        """The config replaces what was changed through the API, except that drained backends stay so."""
        try:
            self._apply(check_servable(self._load()))
        except InputError as error:
            self._proxy.counts["reload_refused"] += 1
            log.warning("reload refused, the old config stays: %s", error)
            raise
        log.info("reloaded: %s, %d backends", self._proxy.config.policy, len(self._proxy.pool.backends))

    def set_policy(self, policy: str, params: Params | None) -> None:
        """Pin `params`, or with None leave the thresholds to be learned."""
        pool = self._proxy.pool
        config = pool.settings
        check_queue(get_policy(policy), config.queue == "worker")
        pinned = {name: kept for name, kept in config.params.items() if name != policy}
        if params is not None:
            if params != config.params.get(policy):
                get_policy(policy).check(params.thresholds(), max(len(pool.dispatcher.workers), 1))
            pinned[policy] = params
        self._change(policy=policy, params=pinned)
        log.info(
            "policy set to %s, %s", policy, params.thresholds().as_json() if params else "nothing pinned"
        )

    def add_backend(self, spec: BackendSpec) -> None:
        if spec.url in self._proxy.pool.backends.addresses and spec.discover:
            raise InputError(f"{spec.url} is known as a name with several addresses: list it in the config")
        self._change(backends=[*self._proxy.pool.settings.backends, spec])
        log.info("backend %s added", spec.url)

    def remove_backend(self, backend: Backend) -> None:
        if backend.origin != backend.url:
            raise InputError(f"it is an address of {backend.origin}: drain it, or take it out of that name")
        self._change(
            backends=[spec for spec in self._proxy.pool.settings.backends if spec.url != backend.url]
        )
        log.info("backend %s removed", backend.url)

    def set_enabled(self, backend: Backend, enabled: bool) -> None:
        self._proxy.pool.backends.set_enabled(backend, enabled)
        log.info("backend %s %s", backend.url, "enabled" if enabled else "drained")

    def _change(self, **settings: Any) -> None:
        self._proxy.pool.configure(self._proxy.pool.settings.model_copy(update=settings))

    def _apply(self, config: Config) -> None:
        old, tls = self._proxy.config, config.tls
        changed = [name for name in _FIXED_AT_START if getattr(config, name) != getattr(old, name)]
        changed += ["whether there is a tls.cert"] if bool(tls.cert) != bool(old.tls.cert) else []
        changed += ["learning.state_file"] if config.learning.state_file != old.learning.state_file else []
        if changed:
            raise InputError(f"a change of {' and '.join(changed)} needs a restart")
        with contextlib.ExitStack() as undo:
            if file := open_log(config.request_log):
                undo.enter_context(file)
            self._proxy.configure(config)
            undo.pop_all()
        self.request_log.switch(file)
