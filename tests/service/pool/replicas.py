"""A real redis-server, and steps that the tests of replicas share."""

import subprocess

from tests.programs import require
from tests.service.rig import dead_url, until


class RedisServer:
    def __init__(self, folder):
        self.port, self._folder = int(dead_url().rpartition(":")[2]), folder
        self.url = f"redis://127.0.0.1:{self.port}"

    def start(self):
        command = [require("redis-server"), "--port", str(self.port), "--bind", "127.0.0.1", "--save", ""]
        self.process = subprocess.Popen(command, cwd=self._folder, stdout=subprocess.PIPE, text=True)
        assert any("Ready to accept" in line for line in self.process.stdout)

    def kill(self):
        self.process.kill()
        self.process.communicate()


def sizes_on(backend):
    return [request.get("X-Job-Size") for request in backend.requests]


async def send(replica, rig, size):
    before = sum(len(backend.requests) for backend in rig.backends)
    client = await replica.submit("POST", size=size)
    await until(lambda: sum(len(backend.requests) for backend in rig.backends) > before)
    return client


async def finish(rig, clients):
    for backend in rig.backends:
        backend.gate.set()
    assert [(await client.reply()).status for client in clients] == [200] * len(clients)
