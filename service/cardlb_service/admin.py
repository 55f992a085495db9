"""The admin port."""

from typing import Any

from fastapi import FastAPI
from fastapi.responses import JSONResponse

from cardlb_service.proxy import Proxy


def create_admin(proxy: Proxy) -> FastAPI:
    app = FastAPI(title="cardlb admin")

    @app.get("/healthz")
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/readyz")
    async def readyz() -> JSONResponse:
        ready = proxy.pool.ready and not proxy.draining
        return JSONResponse({"ready": ready}, 200 if ready else 503)

    @app.get("/v1/state")
    async def state() -> dict[str, Any]:
        dispatcher, now = proxy.pool.dispatcher, proxy.clock()
        return {
            "outstanding": dispatcher.outstanding,
            "policy": dispatcher.policy.name,
            "params": dispatcher.thresholds and dispatcher.thresholds.as_json(),
            "backends": [
                {
                    "url": backend.url,
                    "healthy": backend.healthy,
                    "jobs": backend.jobs,
                    "work": sum(worker.work(now, dispatcher.overrun) for worker in backend.workers),
                }
                for backend in proxy.pool.backends.values()
            ],
        }

    return app
