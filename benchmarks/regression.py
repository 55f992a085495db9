"""The rate of forwarding beside that of an earlier commit, in one run, set up as in overhead.py."""

import subprocess
import sys
from pathlib import Path
from statistics import median

from harness import Rig, Server, make_parser, positive, print_table, run
from overhead import CONNECTIONS, check_machine, finish_wrk, start_backend, start_wrk

from cardlb import InputError
from cardlb_loadtest.testbed import local_url

LEAST_RATIO = 0.9
ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("cli", "core", "loadtest", "service", "simulator")


def unpack(commit: str, folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", commit, *PACKAGES], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise InputError(f"cannot read {commit}: {archive.stderr.decode().strip()}")
    folder.mkdir()
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    return folder


def start_commit(rig: Rig, tree: Path, *flags: str) -> Server:
    port, admin_port = rig.free_port(), rig.free_port()
    path = ":".join(str(tree / package) for package in PACKAGES)
    flags += f"--port={port}", f"--admin-port={admin_port}"
    command = ["env", f"PYTHONPATH={path}", sys.executable, "-m", "cardlb_cli", "serve", *flags]
    rig.start_server("cardlb serve", command, f"{local_url(admin_port)}/readyz")
    return rig.newest(local_url(port))


def main() -> list[str]:
    parser = make_parser(__doc__)
    parser.add_argument("commit", help="the one to compare this checkout with")
    parser.add_argument("--repeats", type=positive, default=12, help="of one second for each")
    parser.add_argument("--tags", choices=("single", "varied", "none"), default="varied")
    options = parser.parse_args()
    check_machine()
    with Rig() as rig:
        backend = start_backend(rig)
        proxies = [
            start_commit(rig, tree, f"--backend={backend.url}", f"--slots={CONNECTIONS}")
            for tree in (ROOT, unpack(options.commit, rig.folder / "earlier"))
        ]
        rig.wait_ready()
        rig.isolate(proxies)

        def rate(proxy: Server, duration_s: int = 1) -> float:
            load = finish_wrk(start_wrk(rig, proxy, options.tags, CONNECTIONS, duration_s))
            return load.requests / load.duration_us * 1e6

        for proxy in proxies:
            rate(proxy, 2)
        pairs = [[rate(proxy) for proxy in proxies] for _ in range(options.repeats)]
    ratios = [now / before for now, before in pairs]
    rates = [f"{median(side):,.0f}" for side in zip(*pairs, strict=True)]
    ratio = f"{median(ratios):.2f} ({min(ratios):.2f}–{max(ratios):.2f})"
    print_table(["Tags", "requests/s now", f"at {options.commit}", "ratio"], [[options.tags, *rates, ratio]])
    return [f"{median(ratios):.2f} of the earlier rate"] * (median(ratios) < LEAST_RATIO)


if __name__ == "__main__":
    run(main)
