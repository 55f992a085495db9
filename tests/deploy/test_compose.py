"""Runs docker-compose.yml on a local Docker engine. The tests share one stack, and go in order."""

import json
import os
import shutil
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import yaml

from cardlb_loadtest.testbed import Testbed, local_url
from tests.programs import unavailable

ROOT = Path(__file__).parents[2]
TOKEN = "not-the-default"


def run(*command, env=None):
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def succeeds(*command):
    return (
        shutil.which(command[0]) and subprocess.run(command, capture_output=True, timeout=60).returncode == 0
    )


class Stack:
    def __init__(self, compose):
        self._compose = [*compose, "-f", "docker-compose.yml", "-p", f"cardlb-test-{os.getpid()}"]
        with Testbed() as bed:
            ports = {name: bed.free_port() for name in ("PORT", "ADMIN_PORT", "LOCUST_PORT")}
        self.proxy_url, self.admin_url, self.locust_url = map(local_url, ports.values())
        theirs = ("CARDLB_", "LOCUST_", "TESTBED_", "COMPOSE_")
        self.env = {name: value for name, value in os.environ.items() if not name.startswith(theirs)}
        self.env |= {f"TESTBED_{name}": str(port) for name, port in ports.items()}
        self.env["CARDLB_ADMIN_TOKEN"] = TOKEN
        self.http = httpx.Client(trust_env=False, timeout=60)

    def compose(self, *arguments):
        return run(*self._compose, *arguments, env=self.env)

    def containers(self, *services):
        return json.loads(run("docker", "inspect", *self.compose("ps", "-a", "-q", *services).split()))

    def admin(self, path):
        reply = self.http.get(self.admin_url + path, headers={"Authorization": f"Bearer {TOKEN}"})
        return reply.raise_for_status().json()

    def backends(self):
        return {backend["name"] for backend in self.admin("/v1/backends") if backend["healthy"]}

    def locust_totals(self):
        return self.http.get(f"{self.locust_url}/stats/requests").json()["stats"][-1]

    def wait_for(self, what, condition):
        deadline = time.monotonic() + 90
        while time.monotonic() < deadline:
            try:
                if condition():
                    return
            except httpx.TransportError:
                pass  # Docker publishes a port before its server listens
            time.sleep(0.2)
        pytest.fail(f"Waited in vain for {what}.\n{self.compose('logs', '--tail', '20')}")

    def see_load_flow(self, requests=300):
        self.wait_for("locust", self.locust_totals)
        wanted = self.locust_totals()["num_requests"] + requests
        self.wait_for("locust's requests", lambda: self.locust_totals()["num_requests"] >= wanted)
        assert self.locust_totals()["num_failures"] == 0


def backend_name(container):
    (network,) = container["NetworkSettings"]["Networks"].values()
    return f"{network['IPAddress']}:9000"


@pytest.fixture(scope="module")
def stack():
    commands = [each for each in (["docker", "compose"], ["docker-compose"]) if succeeds(*each, "version")]
    if not (commands and succeeds("docker", "info")):
        unavailable("needs Compose and a running Docker engine")
    stack = Stack(commands[0])
    with stack.http:
        try:
            stack.compose("up", "--detach", "--build")
            yield stack
        finally:
            stack.compose("down", "--volumes", "--rmi", "local")


def test_every_service_publishes_on_loopback_only():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    hosts = {port.partition(":")[0] for service in services.values() for port in service.get("ports", [])}
    assert hosts == {"127.0.0.1"}


@pytest.mark.docker
class TestStack:
    def test_load_flows_with_no_further_step(self, stack):
        stack.see_load_flow()
        assert stack.backends() == set(map(backend_name, stack.containers("worker")))
        assert len(stack.backends()) == 4
        stack.wait_for(
            "health checks",
            lambda: [each["State"]["Health"]["Status"] for each in stack.containers()] == ["healthy"] * 6,
        )

    def test_the_admin_port_takes_only_the_given_token(self, stack):
        default = {"Authorization": "Bearer local-testbed"}
        assert stack.http.get(f"{stack.admin_url}/v1/state", headers=default).status_code == 401
        assert stack.admin("/v1/state")["ready"]

    def test_the_health_check_can_fail(self, stack):
        (dispatcher,) = stack.containers("dispatcher")
        check = "docker", "exec", dispatcher["Id"], "healthcheck"
        assert succeeds(*check, "8081", "/readyz")
        assert not succeeds(*check, "8081", "/v1/state")
        assert not succeeds(*check, "9000", "/healthz")

    def test_nothing_runs_as_root(self, stack):
        for container in stack.containers():
            assert run("docker", "exec", container["Id"], "stat", "-c", "%u", "/proc/1").strip() == "10001"

    def test_the_dispatcher_compiles_nothing(self, stack):
        stack.wait_for("a tuning", lambda: stack.admin("/v1/state")["learning"]["tuner_cpu_seconds"] > 0)
        assert len(stack.admin("/v1/what-if")["results"]) > 1
        (dispatcher,) = stack.containers("dispatcher")
        assert ".nbc" not in run("docker", "diff", dispatcher["Id"])

    @pytest.mark.parametrize("pool", ["--workers 2", "--workers 5", "--workers 4 --noise 0.5"])
    def test_a_fresh_container_finds_every_kernel_cached(self, stack, pool):
        (dispatcher,) = stack.containers("dispatcher")
        container = (
            "docker",
            "run",
            "--rm",
            "--network=none",
            "-e",
            "NUMBA_DEBUG_CACHE=1",
            dispatcher["Image"],
        )
        command = (
            f"simulate --policy all --sizes weibull:mean=1,scv=10 --load 0.5 --jobs 1000 --trials 1 {pool}"
        )
        log = run(*container, *command.split())
        assert "data loaded from '/var/cache/cardlb/" in log
        assert "data saved" not in log

    def test_the_cache_is_not_tied_to_this_cpu(self, stack):
        (dispatcher,) = stack.containers("dispatcher")
        code = (
            "from numba.core.registry import cpu_target as t; print(t.target_context.codegen().magic_tuple())"
        )
        assert run("docker", "exec", dispatcher["Id"], "python", "-c", code).endswith(", 'generic', '')\n")

    def test_scaling_up_is_discovered(self, stack):
        (before,) = stack.containers("dispatcher")
        stack.compose("up", "--detach", "--scale", "worker=8")
        workers = set(map(backend_name, stack.containers("worker")))
        assert len(workers) == 8
        stack.wait_for("eight backends", lambda: stack.backends() == workers)
        stack.see_load_flow()
        assert stack.containers("dispatcher")[0]["State"]["StartedAt"] == before["State"]["StartedAt"]

    def test_a_killed_worker_leaves_the_pool_and_loses_no_request(self, stack):
        victim, *others = stack.containers("worker")
        run("docker", "kill", victim["Id"])
        stack.wait_for("its removal", lambda: len(stack.admin("/v1/backends")) == len(others))
        stack.see_load_flow()
        assert stack.backends() == set(map(backend_name, others))

    def test_locust_begins_again_after_a_round(self, stack):
        stack.env["TESTBED_ROUND_SECONDS"] = "4"
        stack.compose("up", "--detach", "--no-deps", "locust")
        stack.wait_for("a second round", lambda: stack.containers("locust")[0]["RestartCount"] > 0)
        seen = stack.admin("/v1/state")["learning"]["jobs"]
        stack.wait_for("its jobs", lambda: stack.admin("/v1/state")["learning"]["jobs"] > seen + 50)

        del stack.env["TESTBED_ROUND_SECONDS"]
        stack.compose("up", "--detach", "--no-deps", "locust")
        stack.see_load_flow(50)

    def test_a_stop_lets_a_running_job_end(self, stack):
        running = [each["Id"] for each in stack.containers() if each["State"]["Running"]]
        stack.compose("stop", "locust")
        stack.wait_for("an idle pool", lambda: stack.admin("/v1/state")["outstanding"] == 0)
        with ThreadPoolExecutor() as executor:
            reply = executor.submit(stack.http.get, stack.proxy_url, headers={"X-Job-Size": "5"})
            stack.wait_for("the job", lambda: stack.admin("/v1/state")["outstanding"] == 1)
            stack.compose("stop")
            assert reply.result().status_code == 200
        assert set(run("docker", "wait", *running).split()) == {"0"}
