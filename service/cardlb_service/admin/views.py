"""What the admin API shows. Times and sizes are in seconds."""

from importlib.metadata import version

from pydantic import BaseModel, Field

from cardlb_service.backend import Backend
from cardlb_service.proxy import Proxy

_VERSION = version("cardlb")


class BackendView(BaseModel):
    name: str = Field(description="Its name in this API's paths")
    url: str
    enabled: bool = Field(description="False while it is drained")
    healthy: bool
    trouble: str | None = Field(description="Why it is not healthy")
    slots: int
    speed: float
    jobs: int = Field(description="Waiting and running")
    waiting: int
    work: float = Field(description="Seconds of work left, over all its slots")


class PolicyView(BaseModel):
    policy: str
    params: dict[str, list[float | None]] | None = Field(
        description="The thresholds in force, with null for no limit. Null while there are none."
    )
    pinned: bool = Field(description="The user set them, so they are not learned")


class StateView(PolicyView):
    format_version: int = 1
    version: str = _VERSION
    queue: str
    ready: bool
    draining: bool
    outstanding: int = Field(description="Waiting and running requests")
    waiting: int
    connections: int
    backends: list[BackendView]


def backend_name(backend: Backend) -> str:
    return backend.url.removeprefix("http://").replace("https://", "https:")


def view_backend(proxy: Proxy, backend: Backend) -> BackendView:
    now, overrun = proxy.clock(), proxy.pool.dispatcher.overrun
    return BackendView(
        name=backend_name(backend),
        url=backend.url,
        enabled=backend.enabled,
        healthy=backend.healthy,
        trouble=backend.trouble,
        slots=backend.slots,
        speed=backend.speed,
        jobs=backend.jobs,
        waiting=sum(len(worker.line) for worker in backend.workers),
        work=sum(worker.work(now, overrun) for worker in backend.workers),
    )


def view_backends(proxy: Proxy) -> list[BackendView]:
    return [view_backend(proxy, backend) for backend in proxy.pool.backends.values()]


def view_policy(proxy: Proxy) -> PolicyView:
    dispatcher = proxy.pool.dispatcher
    return PolicyView(
        policy=dispatcher.policy.name,
        params=(dispatcher.thresholds and dispatcher.thresholds.as_json()) or None,
        pinned=dispatcher.policy.name in proxy.config.params,
    )


def view_state(proxy: Proxy) -> StateView:
    return StateView(
        **dict(view_policy(proxy)),
        queue=proxy.config.queue,
        ready=proxy.pool.ready and not proxy.draining,
        draining=proxy.draining,
        outstanding=proxy.pool.dispatcher.outstanding,
        waiting=proxy.pool.dispatcher.waiting,
        connections=len(proxy.connections),
        backends=view_backends(proxy),
    )
