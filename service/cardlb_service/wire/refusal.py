"""The answers that the proxy gives by itself."""

import json
from http import HTTPStatus

from cardlb_service.wire.dates import date_field


class Refusal(Exception):
    """Why a request is not served. `cause` is a fixed word for metrics, `detail` a sentence for people."""

    def __init__(self, status: int, cause: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.cause, self.detail = status, cause, detail

    def render(self, retry_after: int, added: bytes, with_body: bool, keep_alive: bool) -> bytes:
        """`added` is field lines. A `retry_after` of 0 is left out."""
        body = json.dumps({"error": self.cause, "detail": self.detail}) + "\n"
        lines = [
            f"HTTP/1.1 {self.status} {HTTPStatus(self.status).phrase}",
            date_field().decode().rstrip(),
            "Content-Type: application/json",
            "X-Content-Type-Options: nosniff",
            f"Content-Length: {len(body)}",
            f"Connection: {'keep-alive' if keep_alive else 'close'}",
        ]
        if retry_after:
            lines.append(f"Retry-After: {retry_after}")
        elif self.cause == "unknown_coding":  # RFC 9110, 12.5.3
            lines.append("Accept-Encoding: gzip, deflate, zstd")
        return "\r\n".join([*lines, ""]).encode() + added + b"\r\n" + (body.encode() if with_body else b"")


def malformed(detail: str) -> Refusal:
    return Refusal(400, "malformed", detail)
