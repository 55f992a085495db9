"""`cardlb serve` as a user starts it, and the backends that the released files name."""

import contextlib
import errno
import json
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx

from .private import Testbed

# Saved state knows a backend by a hash of its URL, so these ports cannot be picked afresh for each run.
_SPEEDS = {14101: 1, 14102: 2, 14106: 1}
BACKENDS = ["http://127.0.0.1:14101", "http://127.0.0.1:14102"]  # the third is for a second pool
BACKEND_FLAGS = [f"--backend={url}" for url in BACKENDS]
CARDLB = [sys.executable, "-m", "cardlb_cli"]


class _Sleeper(BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        time.sleep(float(self.headers.get("X-Sleep", 0)) / _SPEEDS[self.server.server_port])
        self.send_response(int(self.headers.get("X-Status", 200)))
        self.send_header("X-Task", self.headers.get("X-Task", ""))
        self.send_header("Content-Length", "0")
        self.end_headers()

    do_POST = do_GET

    def log_message(self, *_):
        pass


def _bind(port):
    """Another run of these tests holds the port for a few seconds at a time."""
    deadline = time.monotonic() + 60
    while True:
        try:
            return ThreadingHTTPServer(("127.0.0.1", port), _Sleeper)
        except OSError as error:
            if error.errno != errno.EADDRINUSE or time.monotonic() > deadline:
                raise OSError(f"these tests need port {port}: {error.strerror}") from None
            time.sleep(0.1)


@contextlib.contextmanager
def stage():
    """A testbed, with all backends up."""
    with contextlib.ExitStack() as stack:
        for port in _SPEEDS:
            server = stack.enter_context(_bind(port))
            threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
            stack.callback(server.shutdown)
        yield stack.enter_context(Testbed())


@contextlib.contextmanager
def refusing_address():
    """HOST:PORT that is ours, and where nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


@dataclass(frozen=True)
class Serving:
    front: httpx.Client
    admin: httpx.Client
    log: Path
    process: subprocess.Popen

    def logged(self, count):
        """The request log's entries in order of arrival, once it has this many."""
        deadline = time.monotonic() + 20
        while (text := self.log.read_text()).count("\n") < count:
            assert time.monotonic() < deadline, f"the request log lacks lines:\n{text}"
            time.sleep(0.02)
        return sorted(map(json.loads, text.split("\n")[:count]), key=lambda entry: entry["time"])


@contextlib.contextmanager
def serve(bed, *flags, variables=(), tls=None, token=None):
    """It runs in the testbed's folder, and has stopped and saved its state when the block ends."""
    port, admin_port = bed.free_port(), bed.free_port()
    addresses = ["--host=127.0.0.1", f"--port={port}", "--admin-host=127.0.0.1", f"--admin-port={admin_port}"]
    command = ["env", *variables, *CARDLB, "serve", *addresses, *flags]
    admin_url, url = f"http://127.0.0.1:{admin_port}", f"{'https' if tls else 'http'}://127.0.0.1:{port}"
    child = bed.start_server("cardlb serve", command, f"{admin_url}/readyz")
    bed.wait_ready()
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    with (
        httpx.Client(base_url=url, verify=tls or False, trust_env=False, timeout=60) as front,
        httpx.Client(
            base_url=admin_url, headers=headers, verify=False, trust_env=False, timeout=300
        ) as admin,
    ):
        yield Serving(front, admin, bed.folder / "requests.jsonl", child.process)
    child.process.terminate()
    child.process.wait(30)
