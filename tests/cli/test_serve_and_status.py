"""The real process, its signals and `cardlb status`."""

import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx

from cardlb_loadtest.testbed import Testbed, local_url
from cardlb_service import server

CARDLB = [sys.executable, "-m", "cardlb_cli"]


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_reload_status_and_drain(tmp_path):
    config = tmp_path / "cardlb.toml"
    config.write_text("")
    with Testbed() as bed, httpx.Client(trust_env=False, timeout=20) as http, ThreadPoolExecutor() as threads:
        (worker,), port, admin = bed.start_workers(1), bed.free_port(), bed.free_port()
        flags = [f"--backend={worker}", f"--port={port}", f"--admin-port={admin}", f"--config={config}"]
        serve = bed.start_server("serve", [*CARDLB, "serve", *flags], f"{local_url(admin)}/healthz").process
        bed.wait_ready()

        def state():
            return http.get(f"{local_url(admin)}/v1/state").json()

        config.write_text("policy =")
        serve.send_signal(signal.SIGHUP)
        wait_for(lambda: "reload_refused" in http.get(f"{local_url(admin)}/metrics").text)
        config.write_text('policy = "lwl"')
        serve.send_signal(signal.SIGHUP)
        wait_for(lambda: state()["policy"] == "lwl")

        status = [*CARDLB, "status", f"--admin-port={admin}"]
        assert worker in subprocess.check_output(status, text=True)
        assert json.loads(subprocess.check_output([*status, "--json"]))["outstanding"] == 0

        jobs = [threads.submit(http.post, local_url(port), headers={"X-Job-Size": "0.5"}) for _ in range(2)]
        wait_for(lambda: state()["outstanding"] == 2)
        serve.terminate()
        assert [job.result().status_code for job in jobs] == [200, 200]
        assert serve.wait(20) == 0

        ended = subprocess.run(status, capture_output=True, text=True)
        assert (ended.returncode, "no answer" in ended.stderr) == (2, True)


def test_backends_may_be_listed_with_commas_and_a_socket_keeps_its_own(cardlb, monkeypatch):
    loaded = []
    monkeypatch.setattr(server, "serve", lambda load: loaded.extend(spec.url for spec in load().backends))
    cardlb("serve", "--backend=a:1, b:2,", "--backend=unix:/run/x,y.sock,unix:/run/z,c:3")
    assert loaded == ["http://a:1", "http://b:2", "unix:/run/x,y.sock", "unix:/run/z", "http://c:3"]
