"""A real redis-server, and steps that the tests of replicas share."""

import asyncio
import contextlib
import subprocess

from tests.programs import require
from tests.service.rig import OK, dead_url, until


class RedisServer:
    def __init__(self, folder):
        self.port, self._folder = int(dead_url().rpartition(":")[2]), folder
        self.url = f"redis://127.0.0.1:{self.port}"

    def start(self, *options):
        command = [require("redis-server"), "--port", str(self.port), "--bind", "127.0.0.1", "--save", ""]
        self.process = subprocess.Popen(
            [*command, *options], cwd=self._folder, stdout=subprocess.PIPE, text=True
        )
        assert any("Ready to accept" in line for line in self.process.stdout)

    def kill(self):
        self.process.kill()
        self.process.communicate()


class Relay:
    """Stands before a Redis. New connections go to its `port`, and `spoil` says what befalls a piece."""

    def __init__(self, port):
        self.port, self._spoils, self._tasks = port, [], set()

    async def start(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.url = f"redis://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"

    def spoil(self, text, fate):
        """For the next piece with that text: "lost", "answer lost", or an event until which it is held."""
        self._spoils.append((text, fate, happened := asyncio.Event()))
        return happened

    async def close(self):
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        with contextlib.suppress(asyncio.CancelledError):
            their_reader, their_writer = await asyncio.open_connection("127.0.0.1", self.port)
            await asyncio.gather(self._pipe(reader, their_writer, writer), self._pipe(their_reader, writer))

    async def _pipe(self, reader, writer, back=None):
        with contextlib.closing(writer), contextlib.suppress(OSError):
            while (data := await reader.read(1 << 20)) and not writer.is_closing():
                if spoil := next((each for each in self._spoils if each[0] in data), None):
                    self._spoils.remove(spoil)
                    _, fate, happened = spoil
                    happened.set()
                    if fate == "lost":
                        continue
                    back.close() if fate == "answer lost" else await fate.wait()
                writer.write(data)


def gate_each(backend, sizes):
    """A job ends when the gate of its size is set."""
    gates = {size: asyncio.Event() for size in sizes}

    async def run(request, writer):
        await gates[request.get("X-Job-Size")].wait()
        writer.write(OK)

    backend.reply = run
    backend.gate.set()
    return gates


def sizes_on(backend):
    return [request.get("X-Job-Size") for request in backend.requests]


async def send(replica, rig, size):
    before = sum(len(backend.requests) for backend in rig.backends)
    client = await replica.submit("POST", size=size)
    await until(lambda: sum(len(backend.requests) for backend in rig.backends) > before)
    return client


async def queue_up(replica, *args, **options):
    shared = replica.proxy.pool.shared
    client = await replica.submit("POST", *args, **options)
    await until(lambda: not shared._unstated)
    return client


async def beats(count=3):
    """Time for a message that is on its way to do harm, and for replicas to see that."""
    await asyncio.sleep(count / 10)


async def finish(rig, clients):
    for backend in rig.backends:
        backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * len(clients)
