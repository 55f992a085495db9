"""Stands in for the Redis client's connections, and carries what they send to a real redis-server.

Each command is run there at the virtual moment that it arrives. The scripts are the real ones, but for the
line that reads Redis's clock.
"""

import asyncio
import contextvars
import hashlib
import socket
from collections import deque

from redis import exceptions

from .loop import PROCESS

LATEST = 2.5  # seconds by which anything may be delayed
_TIME = "redis.call('TIME')"


class Server:
    """One connection in RESP3, which can run commands while it is subscribed."""

    def __init__(self, port):
        self._socket = socket.create_connection(("127.0.0.1", port), timeout=60)
        self._file, self.published = self._socket.makefile("rb"), []
        self.run("HELLO", 3)
        self.run("FLUSHALL")
        self.run("CONFIG", "SET", "hash-max-ziplist-value", 10**6)  # a hash then keeps its order

    def run(self, *command):
        """The PING after it shows when all that it has published has come."""
        words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
        packed = b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in words)
        self._socket.sendall(b"*%d\r\n%bPING\r\n" % (len(words), packed))
        replies = [None]
        while (reply := self._read()) != "PONG":
            if not isinstance(reply, tuple):
                replies.append(reply)
            elif reply[0] == b"message":
                self.published.append(reply)
        return replies[-1]

    def close(self):
        self._file.close()
        self._socket.close()

    def _read(self):
        line = self._file.readline()
        kind, rest = line[:1], line[1:-2].decode()
        if kind == b"$":
            return self._file.read(int(rest) + 2)[:-2]
        if kind in b"*>%":
            items = [self._read() for _ in range(int(rest) * (2 if kind == b"%" else 1))]
            return tuple(items) if kind == b">" else items
        assert kind != b"-", rest
        return int(rest) if kind == b":" else rest


class Network:
    """`trouble` is the chance of a fault in each call, answer and message. `edit` may change a script."""

    def __init__(self, server, chance, edit):
        self.server, self._chance, self._edit = server, chance, edit
        self.trouble, self.faults = 0.0, 0
        self.cut_off = set()  # processes that nothing reaches or leaves
        self._connections, self._subscribers, self._scripts = [], {}, {}

    def make_connection(self):
        self._connections.append(Connection(self))
        return self._connections[-1]

    def break_connections(self, process):
        for connection in self._connections:
            if connection.process is process:
                connection.fail()

    def carry(self, stream, deliver, *args):
        """A stream keeps its order, as TCP does. What was sent may arrive after its sender has given up."""
        loop, chance = asyncio.get_running_loop(), self._chance
        seconds = chance.uniform(0.0002, 0.003)
        if stream.connection.process in self.cut_off:
            return
        if chance.random() < self.trouble:
            self.faults += 1
            fault = chance.choice(["lost", "slow", "late", "broken", "broken after"])
            if fault.startswith("broken"):
                stream.connection.fail()
            if fault in ("lost", "broken"):
                return
            seconds = chance.uniform(0.5, LATEST) if fault == "late" else chance.uniform(0, 0.4)
        stream.clear_at = max(stream.clear_at + 1e-6, loop.time() + seconds)
        loop.call_at(stream.clear_at, deliver, *args, context=contextvars.Context())

    def execute(self, socket, command, *args):
        if command == "SUBSCRIBE":
            if socket.open:
                self._subscribers[args[0].encode()], socket.channel = socket, args[0]
                self.server.run(command, *args)
            reply = []
        elif command == "EVALSHA" and args[0] not in self._scripts:
            reply = exceptions.NoScriptError()
        else:
            script, now = args[0], asyncio.get_running_loop().time()
            if command == "EVAL":
                assert script.count(_TIME) == 1
                text = self._edit(script.replace(_TIME, "{ ARGV[2], ARGV[3] }"))
                script = hashlib.sha1(script.encode()).hexdigest()
                self._scripts[script] = self.server.run("SCRIPT", "LOAD", text)
            clock = 1_700_000_000 + int(now), int(now % 1 * 1e6)
            reply = self.server.run("EVALSHA", self._scripts[script], *args[1:], *clock)
        published, self.server.published = self.server.published, []
        for message in published:
            listener = self._subscribers[message[1]]
            self.carry(listener.down, listener.receive, message)
        self.carry(socket.down, socket.receive, reply)

    def hang_up(self, socket):
        """Redis does not hear of that from a process that is cut off."""
        heard = socket.channel and socket.up.connection.process not in self.cut_off
        if heard and self._subscribers[socket.channel.encode()] is socket:
            self.server.run("UNSUBSCRIBE", socket.channel)


class _Stream:
    def __init__(self, connection):
        self.connection, self.clear_at = connection, 0.0


class _Socket:
    def __init__(self, connection):
        self.up, self.down = _Stream(connection), _Stream(connection)
        self.open, self.channel, self.unread, self.readable = True, "", deque(), asyncio.Event()

    def receive(self, reply):
        if self.open:
            self.unread.append(reply)
            self.readable.set()


class Connection:
    """The part of redis.asyncio.Connection that a Link uses."""

    def __init__(self, network):
        self._network, self._socket, self.process = network, None, None

    async def send_command(self, *command):
        self.process, self._socket = PROCESS.get(), self._socket or _Socket(self)
        self._network.carry(self._socket.up, self._network.execute, self._socket, *command)

    async def read_response(self, push_request=False):
        socket = self._socket
        try:
            while not socket.unread:
                if not socket.open:
                    raise exceptions.ConnectionError("Connection closed by server.")
                socket.readable.clear()
                await socket.readable.wait()
        except BaseException:
            await self.disconnect()
            raise
        if isinstance(reply := socket.unread.popleft(), Exception):
            raise reply
        return reply

    async def disconnect(self, nowait=True):
        self.fail()
        self._socket = None

    def fail(self):
        if (socket := self._socket) and socket.open:
            socket.open = False
            socket.readable.set()
            self._network.hang_up(socket)
