"""Starts two gunicorns of one sync worker each, with cardlb in front, until Ctrl-C."""

import argparse
import contextlib
import os
import random
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from http.client import HTTPConnection
from pathlib import Path

from sample import draw_picture

HERE = Path(__file__).resolve().parent
HOST = "127.0.0.1"
START_LIMIT_S = 60
STOP_LIMIT_S = 10

Servers = dict[str, subprocess.Popen[bytes]]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--port", type=int, default=8080, help="cardlb's port")
    parser.add_argument("--admin-port", type=int, default=8081, help="its admin port and live page")
    parser.add_argument(
        "--worker-ports", type=int, nargs=2, default=[9001, 9002], metavar="PORT", help="the gunicorns' ports"
    )
    arguments = parser.parse_args()
    ports = [arguments.port, arguments.admin_port, *arguments.worker_ports]
    if len(set(ports)) < len(ports) or not all(0 < port < 2**16 for port in ports):
        parser.error("give four different ports from 1 to 65535")
    # Another server on one of them would pass for ours.
    for port in ports:
        try:
            socket.create_server((HOST, port)).close()
        except OSError as error:
            parser.error(f"cannot use port {port} ({os.strerror(error.errno or 0)}): choose another")
    return arguments


def gunicorn_command(port: int) -> list[str]:
    flags = [f"--bind={HOST}:{port}", "--workers=1", "--worker-class=sync", "--log-level=warning"]
    # Both would claim the same control socket.
    return ["gunicorn", *flags, "--no-control-socket", f"--chdir={HERE}", "app:application"]


def cardlb_command(port: int, admin_port: int, worker_ports: Sequence[int]) -> list[str]:
    flags = [f"--config={HERE / 'cardlb.toml'}", f"--port={port}", f"--admin-port={admin_port}"]
    return ["cardlb_cli", "serve", *flags, *(f"--backend=http://{HOST}:{each}" for each in worker_ports)]


@contextlib.contextmanager
def running(module_command: Sequence[str]) -> Iterator[subprocess.Popen[bytes]]:
    """In a process group of its own, so that Ctrl-C reaches only us and the servers stop in order."""
    server = subprocess.Popen(
        [sys.executable, "-m", *module_command], stdin=subprocess.DEVNULL, process_group=0
    )
    try:
        yield server
    finally:
        try:
            server.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                server.wait(STOP_LIMIT_S)
        finally:  # a second Ctrl-C only shortens the wait
            if server.poll() is None:
                os.killpg(server.pid, signal.SIGKILL)
                server.wait()


def check_alive(servers: Servers) -> None:
    for name, server in servers.items():
        if server.poll() is not None:
            sys.exit(f"{name} exited with code {server.returncode}")


def wait_ready(servers: Servers, port: int, path: str) -> None:
    deadline_s = time.monotonic() + START_LIMIT_S
    while time.monotonic() < deadline_s:
        check_alive(servers)
        with contextlib.suppress(OSError), contextlib.closing(HTTPConnection(HOST, port, timeout=2)) as probe:
            probe.request("GET", path)
            if probe.getresponse().status == 200:
                return
        time.sleep(0.05)
    sys.exit(f"port {port} was not ready in {START_LIMIT_S} s")


def print_welcome(folder: Path, port: int, admin_port: int) -> None:
    sample, result = folder / "sample.jpg", folder / "small.webp"
    draw_picture(1600, 1200, random.Random(1)).save(sample)
    url = f"http://{HOST}:{port}/convert?width=400&format=webp&blur=1"
    curl = ["curl", "-sS", "-D", "-", "--data-binary", f"@{sample}", "-o", str(result), url]
    print(f"\nReady. In another terminal, convert a sample image:\n\n  {shlex.join(curl)}\n")
    print(f"The live page is at http://{HOST}:{admin_port}/")
    print(f"Ctrl-C stops everything and removes {folder}", flush=True)


def main() -> None:
    arguments = parse_arguments()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cardlb-images-")))
        servers = {
            f"gunicorn on port {port}": stack.enter_context(running(gunicorn_command(port)))
            for port in arguments.worker_ports
        }
        for port in arguments.worker_ports:
            wait_ready(servers, port, "/healthz")
        command = cardlb_command(arguments.port, arguments.admin_port, arguments.worker_ports)
        servers["cardlb"] = stack.enter_context(running(command))
        wait_ready(servers, arguments.admin_port, "/readyz")
        print_welcome(folder, arguments.port, arguments.admin_port)
        while True:
            check_alive(servers)
            time.sleep(0.2)


if __name__ == "__main__":
    main()
