"""The connection to Redis, and the one script that is ever run on it."""

import asyncio
import contextlib
import json
import re
import secrets
from importlib.resources import files
from typing import Any

from cardlb import InputError
from cardlb_service.config.routes import DEFAULT_POOL

PREFIX = "cardlb:1:"  # with the version of the layout, so that another layout never meets this one
LEASE_SECONDS = 3.0  # a replica that is silent this long loses its charges
_TIMEOUT_SECONDS = 0.5  # the most that a hung Redis delays a request


class LinkDown(Exception):
    pass


def _explain(error: Exception) -> str:
    """Without the URL, which may hold a password."""
    usual = "--redis must be a URL such as redis://HOST:6379/0, or rediss://HOST:6379/0 for TLS"
    option = re.search(r"keyword argument '([-\w]+)'", str(error))
    return f"{usual}: it cannot have the option {option[1]}" if option else usual


class Link:
    def __init__(self, url: str, pool: str = DEFAULT_POOL) -> None:
        # Imported here, since one replica need not load the Redis client.
        from redis import RedisError
        from redis.asyncio import Redis
        from redis.asyncio.retry import Retry
        from redis.backoff import NoBackoff

        self._failures = RedisError, OSError
        try:
            # No retries: a second try could only delay the jobs that are waiting for an answer.
            self._redis = Redis.from_url(
                url, retry=Retry(NoBackoff(), 0), socket_timeout=2 * _TIMEOUT_SECONDS
            )
            self._redis.connection_pool.make_connection()  # type: ignore[no-untyped-call]  # tries the options
        except (ValueError, TypeError, RedisError) as error:
            raise InputError(_explain(error)) from None
        self._script = self._redis.register_script(files(__package__).joinpath("ledger.lua").read_text())
        self._prefix = PREFIX if pool == DEFAULT_POOL else f"{PREFIX}pool:{pool}:"
        self.replica = secrets.token_hex(6)

    async def call(self, **fields: Any) -> dict[str, Any]:
        """Every call renews the lease. Besides `releases`, it may:

        - `join`, which replaces all of this replica's charges by `charges`, or `leave`;
        - ask for the `turn` to place `jobs` jobs; the answer has `slots` if it is granted;
        - end its turn with `charges`; the answer has `charged` unless the turn had been lost;
        - read the events `since` an id, and exchange the `plan`.
        """
        text = json.dumps({"replica": self.replica, "lease": LEASE_SECONDS, "releases": [], **fields})
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                answer: dict[str, Any] = json.loads(await self._script([self._prefix], [text]))
        except self._failures as error:
            # After a fail-over the address may lead to the new primary, but this connection never will.
            with contextlib.suppress(*self._failures):
                await self._redis.connection_pool.disconnect()
            raise LinkDown(str(error) or f"no answer in {_TIMEOUT_SECONDS} s") from None
        if not answer:
            raise LinkDown("it no longer knows this replica")
        return answer

    async def close(self) -> None:
        await self._redis.aclose()
