import socket
import subprocess
import sys
import threading

import pytest

from cardlb_loadtest.testbed import Testbed


@pytest.fixture
def bed():
    with Testbed() as bed:
        yield bed


@pytest.fixture(scope="module")
def worker_url():
    with Testbed() as bed:
        (url,) = bed.start_workers(1)
        bed.wait_ready()
        yield url


@pytest.fixture
def cardlb(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "cardlb_cli", *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, cwd=tmp_path)

    return run


@pytest.fixture
def raw_server():
    """Starts a server that calls `answer(connection, request)` in a thread for each connection."""
    listener = socket.create_server(("127.0.0.1", 0), backlog=512)

    def handle(connection, answer):
        with connection:
            if request := connection.recv(65_536):
                answer(connection, request)

    def accept(answer):
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:
                return
            threading.Thread(target=handle, args=(connection, answer), daemon=True).start()

    def start(answer):
        threading.Thread(target=accept, args=(answer,), daemon=True).start()
        return f"http://127.0.0.1:{listener.getsockname()[1]}"

    with listener:
        yield start
