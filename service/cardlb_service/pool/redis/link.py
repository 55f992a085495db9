"""The connection to Redis, the script that is run on it, and this replica's channel."""

import asyncio
import contextlib
import hashlib
import json
import re
import secrets
from importlib.resources import files
from typing import Any, Literal

from cardlb import InputError
from cardlb_service.config.routes import DEFAULT_POOL

PREFIX = "cardlb:1:"  # with the version of the layout, so that another layout never meets this one
LEASE_SECONDS = 3.0  # a replica that is silent this long counts as dead
_TIMEOUT_SECONDS = 0.5

Script = Literal["ledger", "queue", "keys"]


class LinkDown(Exception):
    pass


class LinkSilent(LinkDown):
    """It was waited for in vain, and a second try would only double the delay."""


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
        from redis.exceptions import NoScriptError

        self._failures, self._unknown_script = (RedisError, OSError), NoScriptError
        try:
            # The client's own retries could lose a message unseen, and its time-outs cost a task each.
            maker: Any = ConnectionPool.from_url(
                url, retry=Retry(NoBackoff(), 0), socket_timeout=None, protocol=2
            )
            self._calls, self._channel = maker.make_connection(), maker.make_connection()
        except (ValueError, TypeError, RedisError) as error:
            raise InputError(_explain(error)) from None
        self._text = "".join((files(__package__) / f"{name}.lua").read_text() for name in ("common", script))
        self._digest = hashlib.sha1(self._text.encode(), usedforsecurity=False).hexdigest()
        self._prefix = PREFIX if pool == DEFAULT_POOL else f"{PREFIX}pool:{pool}:"
        self._prefix += "" if script == "ledger" else f"{script}:"
        self.replica = secrets.token_hex(6)

    async def call(self, **fields: Any) -> dict[str, Any]:
        text = json.dumps({"replica": self.replica, "lease": LEASE_SECONDS, **fields})
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                try:
                    raw = await self._run("EVALSHA", self._digest, text)
                except self._unknown_script:
                    raw = await self._run("EVAL", self._text, text)
        except self._failures as error:
            raise await self._broken(self._calls, error) from None
        answer: dict[str, Any] = json.loads(raw)
        if not answer:
            raise LinkDown("it no longer knows this replica")
        return answer

    async def subscribe(self) -> None:
        """Afresh, so that nothing from before is heard."""
        try:
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                await self._channel.disconnect(nowait=True)
                await self._channel.send_command("SUBSCRIBE", f"{self._prefix}to:{self.replica}")
                await self._channel.read_response(push_request=True)
        except self._failures as error:
            raise await self._broken(self._channel, error) from None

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

    async def _run(self, command: str, script: str, text: str) -> Any:
        """A worker may stand idle meanwhile, so the command is packed here in one piece."""
        parts = [part.encode() for part in (command, script, "1", self._prefix, text)]
        packed = b"*5\r\n" + b"".join([b"$%d\r\n%b\r\n" % (len(part), part) for part in parts])
        await self._calls.send_packed_command([packed], check_health=False)
        return await self._calls.read_response()

    async def _broken(self, connection: Any, error: Exception) -> LinkDown:
        # After a fail-over the address may lead to the new primary, but this connection never will.
        with contextlib.suppress(*self._failures):
            await connection.disconnect(nowait=True)
        if isinstance(error, TimeoutError):
            return LinkSilent(f"no answer in {_TIMEOUT_SECONDS} s")
        return LinkDown(str(error))
