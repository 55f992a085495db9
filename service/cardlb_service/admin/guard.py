"""Decides who may use the admin port. A page in the operator's browser reaches loopback too."""

import hmac
from collections.abc import Callable

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from cardlb_service.config.checks import is_loopback
from cardlb_service.config.settings import Config

MAX_BODY_BYTES = 2**20
_PROBES = ("/healthz", "/readyz")
_PRIVATE = ("/v1", "/metrics")
_CONTENT_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)


class Guard:
    def __init__(self, app: ASGIApp, config: Callable[[], Config]) -> None:
        self._app, self._config = app, config

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_hardened(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers["X-Frame-Options"] = "DENY"
                headers["X-Content-Type-Options"] = "nosniff"
                headers["Cache-Control"] = "no-store"
                if scope["path"] != "/docs":  # Swagger UI comes from the web
                    headers["Content-Security-Policy"] = _CONTENT_POLICY
            await send(message)

        app = self._app
        if objection := self._objection(scope):
            status, detail = objection
            app = JSONResponse(
                {"detail": detail}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None
            )
        await app(scope, receive, send_hardened)

    def _objection(self, scope: Scope) -> tuple[int, str] | None:
        if scope["path"] in _PROBES:
            return None
        headers, token = Headers(scope=scope), self._config().admin_token
        host, origin = headers.get("host", "localhost"), headers.get("origin")
        if origin is not None and origin.partition("://")[2] != host:
            return 403, "requests from other web pages are refused"
        if token is None:
            # Another name for this address is how a foreign page would pass for our own origin.
            if not is_loopback(host if host.endswith("]") else host.rsplit(":", 1)[0]):
                return (
                    403,
                    "without admin_token, the admin port answers only to localhost or a loopback address",
                )
        elif scope["path"].startswith(_PRIVATE):
            scheme, _, given = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(given.strip().encode("latin-1"), token.get_secret_value().encode())
            if not matches or scheme.lower() != "bearer":
                return 401, "send the admin token as Authorization: Bearer TOKEN"
        if "transfer-encoding" in headers:
            return 411, "send the body with a Content-Length"
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return 413, f"the body passes {MAX_BODY_BYTES} bytes"
        return None
