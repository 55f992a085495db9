"""The operator's changes to a running proxy. Each is checked whole before any part takes effect."""

import logging
from collections.abc import Callable
from typing import Any
from urllib.parse import urlsplit

from cardlb import InputError
from cardlb.policies import check_queue, get_policy
from cardlb_service.admin.guard import is_loopback
from cardlb_service.backend import Backend
from cardlb_service.buffers import find_temp_dir
from cardlb_service.certificates import backend_context, listener_context
from cardlb_service.config import BackendSpec, Config, Params
from cardlb_service.discovery import is_discoverable
from cardlb_service.proxy import Proxy
from cardlb_service.request_log import RequestLog, open_log

log = logging.getLogger("cardlb")

_FIXED_AT_START = ("host", "port", "admin_host", "admin_port", "queue", "redis")


def check_servable(config: Config) -> Config:
    """What `serve` needs of a config, beyond what `simulate` does."""
    if not config.backends:
        raise InputError("no backends: give --backend URL, or list backends in the config")
    if config.admin_token is None and not is_loopback(config.admin_host):
        raise InputError(
            f"admin_host {config.admin_host} is not loopback: set admin_token or CARDLB_ADMIN_TOKEN"
        )
    for spec in config.backends:
        parts = urlsplit(spec.url)
        host = parts.hostname or ""
        if parts.port == config.port and (host == config.host or host == "localhost"):
            raise InputError(f"the backend {spec.url} is this proxy's own address: change one of the ports")
    if config.redis and config.queue != "worker":
        raise InputError(
            "replicas cannot share a queue that is in one of them: give --queue worker with --redis"
        )
    check_queue(get_policy(config.policy), config.queue == "worker")
    if pinned := config.pinned(config.policy):
        policy, workers = (
            get_policy(config.policy),
            sum(spec.slots or config.slots for spec in config.backends),
        )
        if any(map(is_discoverable, config.backends)):  # the pool may be of any size that the lists agree on
            lengths = len(pinned.size_cuts), len(pinned.work_limits)
            workers = next(
                (n for n in (max(lengths), max(lengths) + 1) if policy.lengths(n) == lengths), workers
            )
        policy.check(pinned, workers)
    return config


class Control:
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
        config, pool = self._proxy.config, self._proxy.pool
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
        if spec.url in self._proxy.pool.addresses and spec.discover:
            raise InputError(f"{spec.url} is known as a name with several addresses: list it in the config")
        self._change(backends=[*self._proxy.config.backends, spec])
        log.info("backend %s added", spec.url)

    def remove_backend(self, backend: Backend) -> None:
        if backend.origin != backend.url:
            raise InputError(f"it is an address of {backend.origin}: drain it, or take it out of that name")
        self._change(backends=[spec for spec in self._proxy.config.backends if spec.url != backend.url])
        log.info("backend %s removed", backend.url)

    def set_enabled(self, backend: Backend, enabled: bool) -> None:
        backend.enabled = enabled
        self._proxy.pool.refresh()
        log.info("backend %s %s", backend.url, "enabled" if enabled else "drained")

    def _change(self, **settings: Any) -> None:
        self._proxy.configure(self._proxy.config.model_copy(update=settings))

    def _apply(self, config: Config) -> None:
        old, tls = self._proxy.config, config.tls
        changed = [name for name in _FIXED_AT_START if getattr(config, name) != getattr(old, name)]
        changed += ["whether there is a tls.cert"] if bool(tls.cert) != bool(old.tls.cert) else []
        changed += ["learning.state_file"] if config.learning.state_file != old.learning.state_file else []
        if changed:
            raise InputError(f"a change of {' and '.join(changed)} needs a restart")
        proxy = self._proxy
        checked = listener_context(tls), backend_context(tls), find_temp_dir(config)
        self.request_log.switch(open_log(config.request_log))
        proxy.listener_tls, proxy.backend_tls, proxy.temp_dir = checked
        proxy.configure(config)
