"""The connection to Redis, the script that is run on it, and this replica's channel."""

import asyncio
import contextlib
import hashlib
import itertools
import json
import re
import secrets
from collections.abc import Awaitable
from importlib.resources import files
from typing import Any, Literal

from cardlb import InputError
from cardlb_service.config.routes import DEFAULT_POOL

PREFIX = "cardlb:1:"  # with the version of the layout, so that another layout never meets this one
LEASE_SECONDS = 3.0  # a replica that is silent this long counts as dead
_TIMEOUT_SECONDS, _TIMEOUT_STEPS = 0.5, 5
_PASSING_ERRORS = re.compile(r"READONLY|read.only|LOADING|BUSY|MASTERDOWN")  # of a fail-over or a restart

Script = Literal["ledger", "queue", "keys", "tasks"]


class LinkDown(Exception):
    """A call failed, and may or may not have taken effect."""


class LinkSilent(LinkDown):
    """It was waited for in vain, and a second try would only double the delay."""


class LinkRefused(LinkDown):
    """Redis answered with an error that will last until somebody mends its cause."""


class OutOfStep(LinkDown):
    """Redis works, but differs from this replica in `what`."""

    def __init__(self, what: str, detail: str) -> None:
        super().__init__(detail)
        self.what = what


class _Timer:
    """Ends a wait once Redis has been silent for the time-out, not counting stalls of our own event loop."""

    def __init__(self, limit: asyncio.Timeout) -> None:
        self._limit, self._loop, self._steps_left = limit, asyncio.get_running_loop(), float(_TIMEOUT_STEPS)
        self._wait()

    def cancel(self) -> None:
        self._handle.cancel()

    def _wait(self) -> None:
        step = _TIMEOUT_SECONDS / _TIMEOUT_STEPS
        self._handle = self._loop.call_later(step, self._step, self._loop.time() + 1.5 * step)

    def _step(self, late_at: float) -> None:
        # After a stall the answer may lie unread. A late step still counts a little, so that every wait ends.
        self._steps_left -= 1 if self._loop.time() < late_at else 0.125
        if self._steps_left > 0:
            self._wait()
        else:
            self._limit.reschedule(self._loop.time())


def _explain(error: Exception) -> str:
    """Without the URL, which may hold a password."""
    usual = "--redis must be a URL such as redis://HOST:6379/0, or rediss://HOST:6379/0 for TLS"
    option = re.search(r"keyword argument '([-\w]+)'", str(error))
    return f"{usual}: it cannot have the option {option[1]}" if option else usual


class Link:
    """One call at a time. The head of each script says what a call may hold."""

    def __init__(self, url: str, pool: str = DEFAULT_POOL, script: Script = "ledger") -> None:
        # Imported here, since one replica need not load the Redis client.
        from redis import RedisError
        from redis.asyncio import ConnectionPool
        from redis.asyncio.retry import Retry
        from redis.backoff import NoBackoff
        from redis.exceptions import NoScriptError, ResponseError

        self._failures = RedisError, OSError
        self._unknown_script, self._error_reply = NoScriptError, ResponseError
        try:
            # The client's own retries could lose a message unseen, and its time-outs cost a task each.
            maker: Any = ConnectionPool.from_url(
                url, retry=Retry(NoBackoff(), 0), socket_timeout=None, protocol=2
            )
            self._calls, self._channel = maker.make_connection(), maker.make_connection()
        except (ValueError, TypeError, RedisError) as error:
            raise InputError(_explain(error)) from None
        parts = ("common", script) if script in ("keys", "tasks") else ("common", "member", script)
        self._text = "".join((files(__package__) / f"{name}.lua").read_text() for name in parts)
        self._digest = hashlib.sha1(self._text.encode(), usedforsecurity=False).hexdigest()
        self._prefix = PREFIX if pool == DEFAULT_POOL else f"{PREFIX}pool:{pool}:"
        self._prefix += "" if script == "ledger" else f"{script}:"
        self.replica = secrets.token_hex(6)
        self._serials = itertools.count(1)

    async def call(self, **fields: Any) -> dict[str, Any]:
        head = {"replica": self.replica, "serial": next(self._serials), "lease": LEASE_SECONDS}
        answer: dict[str, Any] = json.loads(await self._in_time(self._calls, self._run(head | fields)))
        if not answer:
            raise OutOfStep("membership", "it has lost track of this replica, or has counted it as dead")
        return answer

    async def subscribe(self) -> None:
        """Afresh, so that nothing from before is heard."""
        await self._in_time(self._channel, self._subscribe())

    async def listen(self) -> dict[str, Any]:
        """The next message on the channel."""
        try:
            *_, raw = await self._channel.read_response(push_request=True)
        except self._failures as error:
            raise await self._broken(self._channel, error) from None
        message: dict[str, Any] = json.loads(raw)
        return message

    async def close(self) -> None:
        for connection in (self._calls, self._channel):
            with contextlib.suppress(*self._failures):
                await connection.disconnect(nowait=True)

    async def _run(self, call: dict[str, Any]) -> Any:
        text = json.dumps(call)
        try:
            await self._calls.send_command("EVALSHA", self._digest, 1, self._prefix, text)
            return await self._calls.read_response()
        except self._unknown_script:
            await self._calls.send_command("EVAL", self._text, 1, self._prefix, text)
            return await self._calls.read_response()

    async def _subscribe(self) -> None:
        await self._channel.disconnect(nowait=True)
        await self._channel.send_command("SUBSCRIBE", f"{self._prefix}to:{self.replica}")
        await self._channel.read_response(push_request=True)

    async def _in_time(self, connection: Any, exchange: Awaitable[Any]) -> Any:
        try:
            async with asyncio.timeout(None) as limit:
                timer = _Timer(limit)
                try:
                    return await exchange
                finally:
                    timer.cancel()
        except self._failures as error:
            raise await self._broken(connection, error) from None

    async def _broken(self, connection: Any, error: Exception) -> LinkDown:
        # After a fail-over the address may lead to the new primary, but this connection never will.
        with contextlib.suppress(*self._failures):
            await connection.disconnect(nowait=True)
        if isinstance(error, TimeoutError):
            return LinkSilent(f"no answer in {_TIMEOUT_SECONDS} s")
        if isinstance(error, self._error_reply) and not _PASSING_ERRORS.search(str(error)):
            cause = str(error).partition(" script: ")[0]  # the rest is the script's digest and line
            return LinkRefused(f"{cause} (cardlb needs Redis 6.2 or later, and what docs/replicas.md lists)")
        return LinkDown(str(error))
